"""The dynamic I-V method of Badel et al. (2008), and the integrate-and-fire models it yields."""
