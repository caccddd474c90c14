"""The objective, its linearisation, and the variances that go with each."""
