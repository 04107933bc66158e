"""Errors, checks of arguments, files, memory and the settings of TensorFlow."""
