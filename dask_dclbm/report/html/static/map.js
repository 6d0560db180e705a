// The block map, with each side's tree along it.

// Beyond this many clusters a side, headings stay at a coarser level and the map shows the rest.
const MOST_HEADINGS = 48;
// The height of a row's heading, its lines of text, and the most headings that get that much.
const ROW_BANDS = [[52, 3, 12], [38, 2, 24], [22, 1, Infinity]];
const plot = byId("plot");

/** Choose a side's `headings`, and the `cells` that the map draws, with their edges from 0 to 1. */
function arrange(side) {
  let deepest = side.levels.length - 1;
  while (deepest > 0 && frontier(side.roots, deepest).length > MOST_HEADINGS) deepest--;
  side.headings = frontier(side.roots, deepest);
  side.cells = [];
  side.edges = [];
  side.headings.forEach((heading, place) => {
    const cells = frontier([heading]);
    side.cells.push(...cells);
    side.edges.push(...cells.map((_, at) => (place + at / cells.length) / side.headings.length));
  });
  side.edges.push(1);
}

function extentOf(node) {
  const { cells, edges } = node.side;
  const inside = (cell) => holds(node, cell);
  return [edges[cells.findIndex(inside)], edges[cells.findLastIndex(inside) + 1]];
}

/** The place among a side's cells of the one at `share` of the map's length. */
function cellAt(side, share) {
  return Math.max(0, side.edges.slice(0, -1).findLastIndex((edge) => edge <= share));
}

function blockAt(event) {
  const box = plot.getBoundingClientRect();
  return [
    rows.cells[cellAt(rows, (event.clientY - box.top) / box.height)],
    columns.cells[cellAt(columns, (event.clientX - box.left) / box.width)],
  ];
}

/** The key by which a control keeps the focus when it is drawn again. */
function keyOf(node, role) {
  return `${role} ${node.aliases[0].label}`;
}

function toggleOf(node, ...children) {
  const action = node.open ? "Close" : "Open";
  const hint = `${action} ${briefOf(node)}, which has ${node.children.length} parts`;
  const attributes = {
    title: hint,
    "aria-label": hint,
    "aria-expanded": node.open,
    "data-key": keyOf(node, "toggle"),
    onclick: () => toggle(node),
  };
  return make("button.toggle", attributes, ...children);
}

function branchOf(node) {
  const { side } = node;
  if (!side.headings.includes(node)) {
    const handle = toggleOf(node, make("span", {}, "−", make("b", {}, ` ${briefOf(node)}`)));
    return make("li.group", {}, handle, make("ul", {}, node.children.map(branchOf)));
  }
  const size = counted(node.size, side.noun);
  const title = `${size}: ${node.name ? `${node.name}. ` : ""}${node.description}`;
  node.heading = make(
    "button.heading",
    {
      title,
      "data-key": keyOf(node, "heading"),
      "data-label": labelOf(node),
      onclick: () => look(node),
    },
    make("span.tag", {}, make("small", {}, size)),
    " ",
    titleOf(node),
  );
  const handle = node.children.length ? toggleOf(node, node.open ? "−" : "+") : make("i.tip");
  return make("li.band", {}, handle, node.heading);
}

/** Draw how the top level's clusters join up, the most alike first, in a square of side 1. */
function crownOf(side) {
  const point = (along, out) => (side === rows ? `${out} ${along}` : `${along} ${out}`);
  const tips = side.roots.map((root) => {
    const [from, to] = extentOf(root);
    return { along: (from + to) / 2, out: 1 };
  });
  const lines = side.joins.map((second, step) => {
    const pair = [tips[second - 1], tips[second]];
    const out = 0.95 - (0.9 * (step + 1)) / side.joins.length;
    const joined = { along: (pair[0].along + pair[1].along) / 2, out };
    tips.forEach((tip, at) => pair.includes(tip) && (tips[at] = joined));
    const [first, last] = pair.map((tip) => [point(tip.along, tip.out), point(tip.along, out)]);
    return `M${[...first, ...last.reverse()].join("L")}`;
  });
  const attributes = { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": true };
  return make("div.crown", {}, make("svg", attributes, make("path", { d: lines.join("") })));
}

function drawAxis(side) {
  const axis = byId(`${side.name}-tree`);
  const nesting = Math.max(...side.headings.map((node) => ancestorsOf(node).length));
  axis.style.setProperty("--nesting", nesting);
  axis.replaceChildren(crownOf(side), make("ul", {}, side.roots.map(branchOf)));
}

function setBand(side, pixels) {
  side.length = pixels * side.headings.length;
  byId(`${side.name}-tree`).style.setProperty("--band", `${pixels}px`);
}

/** The run of leaves under each pixel along a side. Cells thinner than a pixel are added up. */
function runsOf(side) {
  const count = Math.round(side.length * Math.min(devicePixelRatio, 2));
  const firsts = Array.from({ length: count }, (_, pixel) => cellAt(side, (pixel + 0.001) / count));
  return firsts.map((first, pixel) => {
    const last = (firsts[pixel + 1] ?? side.cells.length) - 1;
    if (last <= first) return side.cells[first];
    const run = { side, start: side.cells[first].start, stop: side.cells[last].stop };
    return { ...run, exposure: sum(side.exposure, run) };
  });
}

function paint() {
  const canvas = plot.querySelector("canvas");
  const [down, across] = data.sides.map(runsOf);
  [canvas.width, canvas.height] = [across.length, down.length];
  const bytes = data.palette.flatMap(([fill]) =>
    [...fill.match(/\w\w/g), "ff"].map((pair) => parseInt(pair, 16)),
  );
  const colours = new Uint32Array(Uint8Array.from(bytes).buffer);
  const image = new ImageData(across.length, down.length);
  const pixels = new Uint32Array(image.data.buffer);
  down.forEach((row, y) => {
    const first = y * across.length;
    if (row === down[y - 1]) pixels.copyWithin(first, first - across.length, first);
    else pixels.set(across.map((column) => colours[shadeOf(blockOf(row, column).lift)]), first);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function insetOf(row, column) {
  const [[top, bottom], [left, right]] = [extentOf(row), extentOf(column)];
  return [top, 1 - right, 1 - bottom, left].map((share) => `${100 * share}%`).join(" ");
}

/** Write each block's lift on it, where there is room, and rule off the headings. */
function annotate() {
  const isRoomy =
    data.sides.every((side) => side.cells.length === side.headings.length) &&
    columns.length >= 34 * columns.cells.length;
  const numbers = (isRoomy ? rows.cells : []).flatMap((row) =>
    tiesOf(row).map(({ other, lift }) => {
      const style = `inset:${insetOf(row, other)};color:${data.palette[shadeOf(lift)][1]}`;
      return make("div.block", { style }, times(lift));
    }),
  );
  byId("numbers").replaceChildren(...numbers);
  for (const kind of ["headings", "roots"]) {
    const [down, across] = data.sides.map((side) =>
      side[kind].slice(1).map((node) => extentOf(node)[0]),
    );
    const lines = [...down.map((y) => `M0 ${y}h1`), ...across.map((x) => `M${x} 0v1`)];
    plot.querySelector(`path.${kind}`).setAttribute("d", lines.join(""));
  }
}

function drawMap() {
  data.sides.forEach(drawAxis);
  const room = byId("map").clientWidth - byId("rows-tree").offsetWidth - 3;
  // A finger needs wider bands than a mouse. Columns that do not fit are reached by scrolling.
  const least = matchMedia("(pointer: coarse), (max-width: 48rem)").matches ? 22 : 15;
  const width = Math.max(least, Math.min(170, Math.floor(room / columns.headings.length)));
  const [height, lines] = ROW_BANDS.find((band) => rows.headings.length <= band[2]);
  setBand(rows, height);
  setBand(columns, width);
  byId("rows-tree").dataset.lines = lines;
  byId("columns-tree").dataset.lines = width >= 64 ? "level" : Math.max(1, Math.floor(width / 15));
  plot.style.cssText = `width:${columns.length}px;height:${rows.length}px`;
  plot.classList.toggle("tight", width < 48);
  paint();
  annotate();
}

function markChosen() {
  byId("marker").style.inset = insetOf(rows.chosen, columns.chosen);
  for (const { headings, chosen } of data.sides) {
    for (const node of headings) {
      node.heading.setAttribute("aria-current", holds(node, chosen) || holds(chosen, node));
    }
  }
}
