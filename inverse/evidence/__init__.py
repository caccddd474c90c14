"""The variances under which the data are likeliest: of the noise, the errors and the image."""
