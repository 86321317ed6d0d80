"""Signal processing that the sciences share: edges, spikes, spectra and noise."""
