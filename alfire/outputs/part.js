// Draws PART, whose `points` are all x, then all y, then all z. Each of its `cells` has four corners in rising order.
(() => {
  const n = PART.state.length, count = PART.cells.length / 4, get = (id) => document.getElementById(id);
  const [x, y, z] = [0, 1, 2].map((axis) => PART.points.slice(axis * n, (axis + 1) * n));
  const ends = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const box = [x, y, z].map(ends), longest = Math.max(...box.map(([a, b]) => b - a));

  // The triangles that only one of the kept cells has.
  function faces(axis, share) {
    const along = [x, y, z][axis], [low, high] = box[axis], found = new Map();
    for (let cell = 0; cell < count; cell++) {
      const corners = PART.cells.slice(4 * cell, 4 * cell + 4);
      if (corners.reduce((sum, corner) => sum + along[corner], 0) / 4 > low + share * (high - low)) continue;
      for (let left = 0; left < 4; left++) {
        const face = corners.filter((_, place) => place !== left), key = (face[0] * n + face[1]) * n + face[2];
        if (!found.delete(key)) found.set(key, face);
      }
    }
    return [0, 1, 2].map((place) => Array.from(found.values(), (face) => face[place]));
  }

  function draw() {
    const name = get("part-field").value, [i, j, k] = faces(+get("part-axis").value, +get("part-cut").value);
    const [low, high] = ends(PART[name]), most = Math.max(-low, high) || 1;
    const colours = name === "state"
      ? { colorscale: "Viridis", cmin: low, cmax: high }
      : { colorscale: [[0, "#2166ac"], [0.5, "#eeeeee"], [1, "#b2182b"]], cmin: -most, cmax: most };
    const trace = {
      type: "mesh3d", x, y, z, i, j, k, intensity: PART[name], flatshading: true, ...colours,
      lighting: { ambient: 0.8, diffuse: 0.35, specular: 0, facenormalsepsilon: 0 },
      colorbar: { thickness: 12, len: 0.7 }, hovertemplate: `${name} %{intensity:.5g}<extra></extra>`,
    };
    const scene = { aspectmode: "manual", aspectratio: {}, camera: { eye: { x: 1.35, y: 1.35, z: 1 } } };
    box.forEach((range, axis) => {
      scene["xyz"[axis] + "axis"] = { range, nticks: 4 };
      scene.aspectratio["xyz"[axis]] = Math.max((range[1] - range[0]) / longest, 0.03);
    });
    const layout = { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: "kept" };
    Plotly.react("part", [trace], layout, { displayModeBar: false, responsive: true });
  }

  for (const id of ["part-field", "part-axis", "part-cut"]) get(id).addEventListener("input", draw);
  draw();
})();
