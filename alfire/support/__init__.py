"""What every part needs: errors, reductions, C kernels, memory and simplices."""
