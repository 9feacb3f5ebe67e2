"""Rebuild each mesh in meshes/ from its .geo source."""

from pathlib import Path

import gmsh

for source in sorted((Path(__file__).parents[2] / "meshes").glob("*.geo")):
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    gmsh.open(str(source))
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    gmsh.write(str(source.with_suffix(".msh")))
    print(f"{source.with_suffix('.msh').name}: {len(gmsh.model.mesh.getNodes()[0])} nodes")
    gmsh.finalize()
