"""The crystalliser's kinetics, results and initial charge."""
