"""The experiments of Lupu and Necoara's paper. From the repository's root: python -m benchmarks.paper"""
