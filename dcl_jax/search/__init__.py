"""The paper's loss, mesh search and gradient refinement."""
