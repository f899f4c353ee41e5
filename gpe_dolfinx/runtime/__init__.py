"""What every part needs of the machine: errors, MPI, time, the compiler and its cache."""
