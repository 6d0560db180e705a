// The result as page_data.py packs it: each side's tree, and the blocks between any two nodes.
// A node is the range of the finest clusters from `start` up to `stop`, in the page's order.

async function inflate(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackRecord(text) {
  return JSON.parse(new TextDecoder().decode(await inflate(text)));
}

async function unpackNumbers({ width, planes }) {
  const bytes = await inflate(planes);
  const values = new Float64Array(bytes.length / width);
  const number = new DataView(new ArrayBuffer(8));
  for (let at = 0; at < values.length; at++) {
    for (let plane = 0; plane < width; plane++) {
      number.setUint8(plane, bytes[plane * values.length + at]);
    }
    values[at] = number.getFloat64(0);
  }
  return values;
}

async function unpackMembers({ texts, numbers }) {
  const [leaves, degrees, evidence] = await Promise.all(numbers.map(unpackNumbers));
  return { ...(await unpackRecord(texts)), leaves, degrees, evidence };
}

function sum(values, { start, stop }) {
  let total = 0;
  for (let at = start; at < stop; at++) total += values[at];
  return total;
}

/** Give a side its `roots` and `leaves`. A cluster that lasts for several levels is one node. */
function growTree(side) {
  side.roots = [];
  side.leaves = [];
  side.depth = 0;
  side.levels.forEach((level, depth) => {
    level.nodes = level.labels.map((label, place) => {
      const [start, stop] = level.starts.slice(place, place + 2);
      const parent = side.leaves[start];
      let node = parent;
      if (parent?.start !== start || parent.stop !== stop) {
        node = { side, parent, start, stop, depth, children: [], aliases: [], open: false };
        node.description = level.titles[place];
        node.favourites = level.favourites[place];
        node.traits = level.traits[place];
        node.leaders = level.leaders[place].filter((line) => line < side.members.ids.length);
        for (const key of ["size", "weight", "exposure"]) node[key] = sum(side[key], node);
        (parent?.children ?? side.roots).push(node);
      }
      node.name ||= level.names[place];
      node.aliases.push({ label, number: level.numbers[place], level, place });
      for (let at = start; at < stop; at++) side.leaves[at] = node;
      return node;
    });
  });
}

const packed = JSON.parse(byId("packed").textContent);
const data = await unpackRecord(packed.outline);
const fineBlocks = await unpackNumbers(packed.blocks);
const [rows, columns] = data.sides;
[rows.other, columns.other] = [columns, rows];
for (const side of data.sides) {
  side.members = await unpackMembers(packed.members[side.name]);
  growTree(side);
}

/** What a node is at the level that the reader chose. At other levels, prefer what it is in the fit. */
function aliasOf({ side, depth, aliases, children }) {
  return aliases[side.depth - depth] ?? aliases.at(children.length ? 0 : -1);
}

function labelOf(node) {
  return aliasOf(node).label;
}

/** A node's name, or else its description. */
function textOf(node) {
  return node.name || node.description;
}

/** A few words by which a sentence can refer to a node. */
function briefOf({ side, name, description }) {
  const [first, second] = description.replace(/ \(<?\d+%\)/g, "").split(" · ");
  return `“${name || first + (second && !side.opening ? " etc." : "")}”`;
}

function titleOf(node) {
  return node.name ? make("bdi", {}, make("span.name.given", {}, node.name)) : descriptionOf(node);
}

/** A node's description, with its opening words and each member set apart. */
function descriptionOf({ side, description: title }) {
  const opening = side.opening && title.startsWith(side.opening) ? side.opening : "";
  const names = title.slice(opening.length).split(" · ");
  const parts = names.flatMap((name, at) => [
    at && make("span.dot", {}, "\u00a0· "),
    make("span.name", {}, name),
  ]);
  return make("bdi", {}, opening && make("em", {}, opening), parts);
}

function ancestorsOf(node) {
  return node.parent ? [...ancestorsOf(node.parent), node.parent] : [];
}

function holds(outer, inner) {
  return outer.start <= inner.start && inner.stop <= outer.stop;
}

/** The nodes that are shown undivided: those that are closed, or else at `deepest`. */
function frontier(nodes, deepest = Infinity) {
  return nodes.flatMap((node) =>
    node.open && node.children[0].depth <= deepest ? frontier(node.children, deepest) : [node],
  );
}

/** The events between two nodes of different sides, given in either order. */
function blockOf(one, another) {
  const [row, column] = one.side === rows ? [one, another] : [another, one];
  let seen = 0;
  for (let line = row.start; line < row.stop; line++) {
    const first = line * columns.leaves.length;
    for (let at = column.start; at < column.stop; at++) seen += fineBlocks[first + at];
  }
  const expected = data.total * row.exposure * column.exposure;
  return { seen, expected, lift: expected > 0 ? seen / expected : 1 };
}

/** A node's blocks with each cluster that is shown of the other side. */
function tiesOf(node) {
  return frontier(node.side.other.roots).map((other) => ({ other, ...blockOf(node, other) }));
}

/** How strongly a block departs from what is expected. Negative where it falls short. */
function strength({ seen, expected, lift }) {
  return Math.sign(seen - expected) * ((seen && seen * Math.log(lift)) - seen + expected);
}

/** The place of a lift in `data.palette`, whose entries are a fill and the ink that shows on it. */
function shadeOf(lift) {
  const place = Math.max(-1, Math.min(1, Math.log(lift) / Math.log(data.reach)));
  return Math.round(((place + 1) / 2) * (data.palette.length - 1));
}
