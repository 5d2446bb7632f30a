// Runs the slice viewers of viewer.html, on the data that drawing/viewer.py packs.

const EDGE = 127.5; // An outline's codes are above this inside it.
const FILL = 0.92; // The share of a picture that the lattice's longest side takes.
const NOTCH = 40; // The wheel's travel for one slice, in pixels.

async function unpack(text) {
  const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  for (let n = 1; n < bytes.length; n++) bytes[n] += bytes[n - 1];
  return bytes;
}

// A cut has a `width` and a `height`, and `at(i, j)` is its point's place in the arrays.
// This gives a canvas with one pixel for each point, whose RGBA is `colourOf(place)`.
function raster(cut, colourOf) {
  const image = new ImageData(cut.width, cut.height);
  for (let j = 0; j < cut.height; j++) {
    for (let i = 0; i < cut.width; i++) image.data.set(colourOf(cut.at(i, j)), 4 * (j * cut.width + i));
  }
  const canvas = new OffscreenCanvas(cut.width, cut.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// Marching squares: within each square of four points, join the places where the edge crosses.
function contour(cut, codes) {
  const path = new Path2D();
  const corners = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]];
  for (let j = 0; j < cut.height - 1; j++) {
    for (let i = 0; i < cut.width - 1; i++) {
      let crossings = 0;
      for (let side = 0; side < 4; side++) {
        const [a, b] = corners[side], [c, d] = corners[side + 1];
        const from = codes[cut.at(i + a, j + b)] - EDGE, to = codes[cut.at(i + c, j + d)] - EDGE;
        if (from * to > 0) continue;
        const share = from / (from - to);
        path[crossings++ % 2 ? "lineTo" : "moveTo"](i + a + share * (c - a), j + b + share * (d - b));
      }
    }
  }
  return path;
}

// The frame on a cut, where `placing` takes the indices of its points to the canvas's pixels.
function paint(context, cut, placing, frame, arrays) {
  const layer = (colourOf) => context.drawImage(raster(cut, colourOf), -0.5, -0.5);
  context.setTransform(placing);
  if (frame.backdrop !== null) {
    const grey = arrays[frame.backdrop];
    layer((n) => [grey[n], grey[n], grey[n], 255]);
  }
  if (frame.overlay) {
    const codes = arrays[frame.overlay.codes], palette = arrays[frame.overlay.palette];
    layer((n) => palette.subarray(4 * codes[n], 4 * codes[n] + 4));
  }
  for (const { codes, colour } of frame.outlines.filter((outline) => outline.filled)) {
    const mask = raster(cut, (n) => [0, 0, 0, arrays[codes][n] > EDGE ? 110 : 0]);
    const tint = Object.assign(mask.getContext("2d"), { globalCompositeOperation: "source-in", fillStyle: colour });
    tint.fillRect(0, 0, cut.width, cut.height);
    context.drawImage(mask, -0.5, -0.5);
  }
  context.resetTransform();
  context.lineCap = "round";
  for (const { codes, colour, filled } of frame.outlines) {
    const path = new Path2D();
    path.addPath(contour(cut, arrays[codes]), placing);
    Object.assign(context, { strokeStyle: colour, lineWidth: (filled ? 1 : 1.6) * devicePixelRatio });
    context.stroke(path);
  }
}

// Its arms stop short of the point, so as not to hide what is there.
function crosshair(context, { x, y }) {
  const side = context.canvas.width;
  for (const [dx, dy] of [[side, 0], [-side, 0], [0, side], [0, -side]]) {
    context.moveTo(x + 0.06 * dx, y + 0.06 * dy);
    context.lineTo(x + dx, y + dy);
  }
  Object.assign(context, { strokeStyle: "#ffffff50", lineWidth: devicePixelRatio }).stroke();
}

function showKey(root, { overlay, outlines }, arrays) {
  const scale = root.querySelector(".scale");
  scale.hidden = !overlay;
  if (overlay) {
    const [name, low, bar, high] = scale.children;
    [name.textContent, low.textContent, high.textContent] = [overlay.name, ...overlay.ends];
    const opaque = Uint8ClampedArray.from(arrays[overlay.palette].subarray(4), (v, n) => (n % 4 < 3 ? v : 255));
    bar.getContext("2d").putImageData(new ImageData(opaque, 255), 0, 0);
  }
  const entries = outlines.map(({ colour, name, filled }) => {
    const entry = document.createElement("li"), swatch = document.createElement("i");
    swatch.style.backgroundColor = colour;
    swatch.classList.toggle("filled", filled);
    entry.append(swatch, name);
    return entry;
  });
  root.querySelector(".legend").replaceChildren(...entries);
}

async function start(root) {
  const { shape, first, step, focus, series, arrays: packed } = JSON.parse(root.dataset.viewer);
  const arrays = await Promise.all(packed.map(unpack));
  const form = root.querySelector("form"), inputs = form.elements;
  const sliders = [inputs.x, inputs.y, inputs.z];
  const strides = [shape[1] * shape[2], shape[2], 1];
  const longest = Math.max(...shape.map((count, k) => count * step[k]));
  const decimals = Math.max(0, 1 - Math.floor(Math.log10(Math.min(...step))));
  const index = (k) => sliders[k].valueAsNumber;
  const position = (k) => `${"xyz"[k]} = ${(first[k] + index(k) * step[k]).toFixed(decimals).replace("-", "−")}`;
  const frames = () => series[inputs.series.value];
  const panes = [...root.querySelectorAll(".pane")].map(paneOf);
  let wanted; // The label that the reader last chose, which a change of series keeps to.

  function draw() {
    const frame = frames()[inputs.frame.value];
    for (const pane of panes) pane.element.hidden = !["all", pane.name].includes(inputs.plane.value);
    const shown = panes.filter((pane) => !pane.element.hidden);
    for (const pane of shown) pane.draw(frame);
    inputs.caption.value = `${frame.label} · ${shown.map((pane) => position(pane.axis)).reverse().join(", ")}`;
    inputs.frame.setAttribute("aria-valuetext", frame.label);
    showKey(root, frame, arrays);
  }

  function changed(input) {
    if (input.name === "frame") wanted = frames()[input.value].label;
    if (input.name === "series") {
      const same = frames().findIndex((frame) => frame.label === wanted);
      inputs.frame.max = frames().length - 1;
      inputs.frame.value = same < 0 ? inputs.frame.max : same;
      inputs.frame.disabled = frames().length === 1;
    }
    draw();
  }

  // False at the end of the slider.
  function move(slider, steps) {
    const before = slider.valueAsNumber;
    slider.value = before + steps;
    if (slider.valueAsNumber === before) return false;
    changed(slider);
    return true;
  }

  function paneOf(element) {
    const name = element.dataset.plane, axis = "xyz".indexOf(name);
    const [u, v] = [0, 1, 2].filter((k) => k !== axis);
    const canvas = element.querySelector("canvas"), slider = sliders[axis];
    // The lattice is centred in a square of this side, with u to the right and v upwards.
    const placing = (side) => new DOMMatrix()
      .translate(side / 2, side / 2)
      .scale((FILL * side * step[u]) / longest, (-FILL * side * step[v]) / longest)
      .translate((1 - shape[u]) / 2, (1 - shape[v]) / 2);

    canvas.onclick = ({ offsetX: x, offsetY: y }) => {
      const point = placing(canvas.clientWidth).inverse().transformPoint({ x, y });
      [sliders[u].value, sliders[v].value] = [Math.round(point.x), Math.round(point.y)];
      draw();
    };
    canvas.onkeydown = (event) => {
      if (event.key === "Escape") canvas.blur();
      const slices = { ArrowUp: 1, ArrowDown: -1, PageUp: 10, PageDown: -10 }[event.key];
      const times = { ArrowRight: 1, ArrowLeft: -1 }[event.key];
      if (!(slices || times) || event.altKey || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      move(slices ? slider : inputs.frame, slices || times);
    };
    // The page keeps the wheel until the picture is clicked, and has it back at the last slice.
    let travel = 0;
    canvas.onwheel = (event) => {
      if (document.activeElement !== canvas || event.ctrlKey) return;
      travel -= event.deltaY * (event.deltaMode ? NOTCH : 1);
      if (Math.abs(travel) >= NOTCH) {
        const moved = move(slider, Math.sign(travel));
        travel = 0;
        if (!moved) return;
      }
      event.preventDefault();
    };

    function drawPane(frame) {
      const side = (canvas.width = canvas.height = Math.round(canvas.clientWidth * devicePixelRatio));
      const context = canvas.getContext("2d"), offset = index(axis) * strides[axis];
      const cut = { width: shape[u], height: shape[v], at: (i, j) => offset + i * strides[u] + j * strides[v] };
      paint(context, cut, placing(side), frame, arrays);
      if (inputs.plane.value === "all") crosshair(context, placing(side).transformPoint({ x: index(u), y: index(v) }));
      slider.previousElementSibling.textContent = position(axis);
    }
    return { element, name, axis, draw: drawPane };
  }

  root.hidden = false;
  sliders.forEach((slider, k) => (slider.value = focus[k]));
  inputs.plane.value = matchMedia("(max-width: 40rem)").matches ? "z" : "all";
  changed(form.querySelector("[name=series]"));
  wanted = frames().at(-1).label;
  form.oninput = (event) => changed(event.target);
  form.onsubmit = (event) => event.preventDefault();
  addEventListener("resize", draw);
}

document.querySelectorAll(".viewer").forEach(start);
