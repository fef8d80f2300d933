// Three slices through one voxel. reports/viewer.py says what the data are.
(async () => {
  const root = document.getElementById("viewer");
  const data = JSON.parse(document.getElementById("viewer-data").textContent);
  const [choice, opacity, readout] = ["select", "input", "output"].map((s) => root.querySelector(s));
  const { shape, voxelMm } = data;

  async function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Response(stream).arrayBuffer();
  }
  const background = new Uint8Array(await unpack(data.background));
  for (const map of data.maps) map.values = new Float32Array(await unpack(map.values));

  let cursor = [...data.maps[0].peak];
  const indexOf = ([i, j, k]) => (i * shape[1] + j) * shape[2] + k;
  const moved = (rows) => rows.map((row) => cursor.reduce((sum, c, n) => sum + c * row[n], row[3]));
  const digits = (value) => String(Number(value.toPrecision(3)));
  const clamp = (value, count) => Math.min(count - 1, Math.max(0, Math.floor(value)));

  // A view's horizontal and vertical axes. One that would be a single line of voxels is left out.
  const planes = [[1, 2], [0, 2], [0, 1]].filter(([h, v]) => shape[h] > 1 && shape[v] > 1);
  const mm = shape.map((count, axis) => count * voxelMm[axis]);
  const pixelsPerMm = Math.min(
    1000 / planes.reduce((sum, [h]) => sum + mm[h], 0),
    380 / Math.max(...planes.map(([, v]) => mm[v])),
  );
  const views = planes.map(([h, v]) => {
    const canvas = root.querySelector(".views").appendChild(document.createElement("canvas"));
    [canvas.width, canvas.height] = [h, v].map((axis) => Math.ceil(mm[axis] * pixelsPerMm));
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (event.buttons !== 1) return;
      cursor[h] = clamp((event.offsetX / canvas.clientWidth) * shape[h], shape[h]);
      cursor[v] = clamp((1 - event.offsetY / canvas.clientHeight) * shape[v], shape[v]);
      draw();
    };
    return { canvas, h, v };
  });

  function drawView({ canvas, h, v }, map) {
    const [low, high] = map.limits, voxel = [...cursor], cover = Number(opacity.value);
    const image = new ImageData(shape[h], shape[v]);
    for (let pixel = 0; pixel < shape[h] * shape[v]; pixel++) {
      voxel[h] = pixel % shape[h];
      voxel[v] = shape[v] - 1 - Math.floor(pixel / shape[h]);
      const grey = background[indexOf(voxel)], value = map.values[indexOf(voxel)];
      const level = clamp(((value - low) / (high - low)) * map.colours.length, map.colours.length);
      const colour = Number.isNaN(value) ? [grey, grey, grey] : map.colours[level];
      image.data.set([...colour.map((part) => cover * part + (1 - cover) * grey), 255], 4 * pixel);
    }
    const slice = new OffscreenCanvas(shape[h], shape[v]), pen = canvas.getContext("2d");
    slice.getContext("2d").putImageData(image, 0, 0);
    pen.imageSmoothingEnabled = false;
    pen.drawImage(slice, 0, 0, canvas.width, canvas.height);
    pen.fillStyle = "#ff4fd8";
    pen.fillRect(((cursor[h] + 0.5) / shape[h]) * canvas.width, 0, 1, canvas.height);
    pen.fillRect(0, (1 - (cursor[v] + 0.5) / shape[v]) * canvas.height, canvas.width, 1);
    pen.font = "bold 14px sans-serif";
    pen.fillText("LP"[h], 4, 16);
    pen.fillText("RA"[h], canvas.width - 14, 16);
  }

  function draw() {
    const map = data.maps[choice.selectedIndex], value = map.values[indexOf(cursor)];
    const [low, bar, high] = root.querySelector(".scale").children;
    [low.textContent, high.textContent] = map.limits.map(digits);
    bar.style.background = `linear-gradient(90deg, ${map.colours.map((c) => `rgb(${c})`)})`;
    for (const view of views) drawView(view, map);
    const place = moved(data.toWorld).map((c) => Number(c.toFixed(1))).join(", ");
    readout.textContent =
      `${map.label}: ${Number.isNaN(value) ? "no value" : digits(value)} at ${place} mm ` +
      `(voxel ${moved(data.toFile).map(Math.round).join(", ")})`;
  }

  const steps = {
    ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowDown: [1, -1], ArrowUp: [1, 1],
    PageDown: [2, -1], PageUp: [2, 1],
  };
  root.onkeydown = (event) => {
    if (event.target !== root || !(event.key in steps)) return;
    const [axis, step] = steps[event.key];
    cursor[axis] = clamp(cursor[axis] + step, shape[axis]);
    event.preventDefault();
    draw();
  };
  choice.onchange = opacity.oninput = draw;
  draw();
})();
