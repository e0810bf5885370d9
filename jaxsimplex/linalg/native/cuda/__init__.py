"""The kernel on CUDA devices: compiled by NVRTC from the headers in ../src when first used."""
