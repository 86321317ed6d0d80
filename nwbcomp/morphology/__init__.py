"""Reconstructed dendritic trees and their passive impedance."""
