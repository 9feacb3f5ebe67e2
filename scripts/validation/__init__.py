"""The paper's examples, and problems with published or exact answers."""
