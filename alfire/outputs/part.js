// Draws PART, whose `points` are all x, then all y, then all z, from its `corner`. Each of its `cells` has four corners
// in rising order. A field is null where it does not apply.
(() => {
  const n = PART.points.length / 3, count = PART.cells.length / 4, get = (id) => document.getElementById(id);
  const [x, y, z] = [0, 1, 2].map((axis) => PART.points.slice(axis * n, (axis + 1) * n).map((v) => v + PART.corner[axis]));
  const ends = (values) => [values.reduce((a, b) => Math.min(a, b), Infinity), values.reduce((a, b) => Math.max(a, b), -Infinity)];
  const box = [x, y, z].map(ends), longest = Math.max(...box.map(([a, b]) => b - a));

  // The triangles that only one of the kept cells has. A cell is kept if its centre lies below `height`.
  function faces(axis, height) {
    const along = [x, y, z][axis], found = new Map();
    for (let cell = 0; cell < count; cell++) {
      const corners = PART.cells.slice(4 * cell, 4 * cell + 4);
      if (corners.reduce((sum, corner) => sum + along[corner], 0) / 4 > height) continue;
      for (let left = 0; left < 4; left++) {
        const face = corners.filter((_, place) => place !== left), key = (face[0] * n + face[1]) * n + face[2];
        if (!found.delete(key)) found.set(key, face);
      }
    }
    return Array.from(found.values());
  }

  function surface(triangles, style) {
    const [i, j, k] = [0, 1, 2].map((place) => triangles.map((face) => face[place]));
    const lighting = { ambient: 0.8, diffuse: 0.35, specular: 0, facenormalsepsilon: 0 };
    return { type: "mesh3d", x, y, z, i, j, k, flatshading: true, lighting, ...style };
  }

  function label(mark) {
    const colour = mark.isLimit ? "#b71c1c" : "#1c1c1c", [x, y, z] = mark.at;
    return {
      x, y, z, text: mark.text, font: { size: 11, color: colour }, bgcolor: "rgba(255, 255, 255, 0.75)",
      arrowhead: mark.isLimit ? 7 : 6, arrowcolor: colour, arrowwidth: 1, ax: 0, ay: mark.isLimit ? 30 : -25,
    };
  }

  function draw() {
    const field = PART.fields[get("part-field").selectedIndex], axis = +get("part-axis").value;
    const height = box[axis][0] + get("part-cut").value * (box[axis][1] - box[axis][0]), shown = faces(axis, height);
    const hasValues = (face) => face.every((corner) => field.values[corner] !== null);
    const [low, high] = ends(field.values.filter((value) => value !== null)), most = Math.max(-low, high) || 1;
    const colours = field.isSigned
      ? { colorscale: [[0, "#2166ac"], [0.5, "#eeeeee"], [1, "#b2182b"]], cmin: -most, cmax: most }
      : { colorscale: "Viridis", cmin: low, cmax: high };
    const place = "at (%{x:.7~g}, %{y:.7~g}, %{z:.7~g})<extra></extra>";
    const traces = [
      surface(shown.filter(hasValues), {
        ...colours, intensity: field.values.map((value) => value ?? low), hovertemplate: `%{intensity:.5~g} ${place}`,
        colorbar: { thickness: 12, len: 0.7, title: { text: field.title, side: "right" } },
      }),
      surface(shown.filter((face) => !hasValues(face)), { color: "#dddddd", opacity: 0.3, hovertemplate: place }),
    ].filter((trace) => trace.i.length);
    const marks = get("part-names").checked ? PART.marks.filter((mark) => mark.at[axis] <= height + 1e-6 * longest) : [];
    const scene = { aspectmode: "manual", aspectratio: {}, camera: { eye: { x: 1.35, y: 1.35, z: 1 } }, annotations: marks.map(label) };
    box.forEach(([a, b], axis) => {
      scene["xyz"[axis] + "axis"] = { range: [a - 1e-4 * longest, b + 1e-4 * longest], nticks: 4, title: { text: PART.axes[axis] } };
      scene.aspectratio["xyz"[axis]] = get("part-zoom").value * Math.max((b - a) / longest, 0.03);
    });
    get("part-height").textContent = +height.toPrecision(7);
    const layout = { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: get("part-zoom").value };
    Plotly.react("part", traces, layout, { displayModeBar: false, responsive: true, scrollZoom: false });
  }

  // The wheel scrolls the page. Plotly would take it even without `scrollZoom`.
  get("part").addEventListener("wheel", (event) => event.stopPropagation(), { capture: true, passive: true });
  for (const name of ["field", "axis", "cut", "zoom", "names"]) get(`part-${name}`).addEventListener("input", draw);
  draw();
})();
