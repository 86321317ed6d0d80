"""The dynamic I-V method of Badel et al. (2008), and its integrate-and-fire models."""
