"""What goes to Clarabel: conic forms of sets and functions, the programs made of them, and questions about balls."""
