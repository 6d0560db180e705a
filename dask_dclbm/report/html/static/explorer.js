// What the reader does: open and close clusters, change the level, and choose a block.

const levelButtons = [...byId("levels").querySelectorAll("button")];
// The side whose card comes first, and the line of the member that was searched for there.
let subject = { side: rows };

function setOpen(nodes, isOpen) {
  for (const node of nodes) {
    node.open = node.children.length > 0 && isOpen(node);
    setOpen(node.children, (child) => node.open && isOpen(child));
  }
}

function depthsOf(button) {
  return JSON.parse(button.dataset.depths);
}

function isAtDepth(side, depth) {
  return side.cells.every((node) => node.aliases[depth - node.depth]);
}

/** Draw all that depends on which clusters are open. */
function draw() {
  const focused = document.activeElement.dataset.key;
  data.sides.forEach(arrange);
  drawMap();
  data.sides.forEach(drawCards);
  if (byId("bars")) drawDestinations();
  for (const button of levelButtons) {
    const isShown = depthsOf(button).every((depth, at) => isAtDepth(data.sides[at], depth));
    button.setAttribute("aria-pressed", isShown);
  }
  if (focused) document.querySelector(`[data-key="${focused}"]`)?.focus({ preventScroll: true });
}

function choose(nodes, about = { side: subject.side }) {
  subject = about;
  for (const node of nodes) node.side.chosen = node;
  markChosen();
  byId("verdict").textContent = verdictOn(rows.chosen, columns.chosen);
  const cards = [cardOf(about.side.chosen, about.line), cardOf(about.side.other.chosen)];
  byId("chosen-cards").replaceChildren(...cards);
}

/** After a change in the tree, choose the nearest to the chosen block that is still shown. */
function redraw() {
  draw();
  const shown = ({ chosen }) => ancestorsOf(chosen).find((node) => !node.open) ?? chosen;
  choose(data.sides.map(shown), subject);
}

function toggle(node) {
  const opening = !node.open;
  setOpen([node], (each) => opening && each === node);
  redraw();
}

function strongestOf(ties) {
  return ties.reduce((best, tie) => (strength(tie) > strength(best) ? tie : best));
}

/** Open the tree down to a cluster, and choose its strongest block. */
function look(node, line) {
  const closed = ancestorsOf(node).filter((above) => !above.open);
  for (const above of closed) above.open = true;
  if (closed.length) draw();
  choose([node, strongestOf(tiesOf(node)).other], { side: node.side, line });
}

function showMarker() {
  // The headings of the rows stay in place, and must not cover the marker.
  byId("map").style.scrollPaddingLeft = `${byId("rows-tree").offsetWidth}px`;
  byId("marker").scrollIntoView({ block: "nearest", inline: "nearest" });
}

function goToMap() {
  plot.focus({ preventScroll: true });
  if (byId("map").getBoundingClientRect().top < 0) byId("tools").scrollIntoView();
  showMarker();
}

/** Choose the strongest block among some cells of the rows and of the columns. */
function chooseStrongest(down, across) {
  const blocksOf = (row) => across.map((column) => ({ row, column, ...blockOf(row, column) }));
  const best = strongestOf(down.map((row) => strongestOf(blocksOf(row))));
  choose([best.row, best.column]);
}

function showLevel(depths) {
  data.sides.forEach((side, at) => {
    side.depth = depths[at];
    setOpen(side.roots, (node) => node.children[0].depth <= side.depth);
  });
  draw();
  chooseStrongest(rows.cells, columns.cells);
}

function openChosen() {
  for (const { chosen } of data.sides) chosen.open = chosen.children.length > 0;
  draw();
  chooseStrongest(...data.sides.map(({ chosen }) => frontier([chosen])));
}

function closeChosen() {
  for (const side of data.sides) {
    if (!side.chosen.open) side.chosen = side.chosen.parent ?? side.chosen;
    setOpen([side.chosen], () => false);
  }
  redraw();
}

function move(side, step) {
  const inside = (cell) => holds(side.chosen, cell);
  const place = step > 0 ? side.cells.findLastIndex(inside) : side.cells.findIndex(inside);
  choose([side.cells[place + step] ?? side.cells[place]], { side });
}

const KEYS = {
  ArrowUp: () => move(rows, -1),
  ArrowDown: () => move(rows, 1),
  ArrowLeft: () => move(columns, -1),
  ArrowRight: () => move(columns, 1),
  Enter: openChosen,
  Escape: closeChosen,
  Backspace: closeChosen,
};

plot.addEventListener("keydown", (event) => {
  if (!KEYS[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  KEYS[event.key]();
  showMarker();
});
plot.addEventListener("click", (event) => choose(blockAt(event)));
plot.addEventListener("dblclick", openChosen);
plot.addEventListener("mousemove", (event) => {
  const block = blockAt(event);
  const titles = block.map(textOf);
  plot.title = [verdictOn(...block), ...titles].join("\n");
});
for (const button of levelButtons) {
  button.addEventListener("click", () => showLevel(depthsOf(button)));
}

showLevel([0, 0]);
let drawnWidth = byId("map").clientWidth;
addEventListener("resize", () => {
  if (drawnWidth === byId("map").clientWidth) return;
  drawnWidth = byId("map").clientWidth;
  redraw();
});
query.disabled = false;
