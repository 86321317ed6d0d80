"""Signal processing that several packages share: edges, spikes, spectra and noise."""
