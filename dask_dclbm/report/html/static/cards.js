// What is said of a cluster or a block: the cards, the verdict and the bars of destinations.

const TIES_SHOWN = 3;
const DESTINATIONS_SHOWN = 8;
const CARDS_AT_ONCE = 12;

function verdictOn(row, column) {
  const { seen, expected, lift } = blockOf(row, column);
  const held = data.exact
    ? counted(seen, data.events)
    : `about ${THREE_DIGITS.format(seen)} ${data.events.many}`;
  return (
    `${briefOf(row)} × ${briefOf(column)} holds ${held}, where ${amount(expected)} are expected: ` +
    `a lift of ${times(lift)}. That is ${percent(row.weight && Math.min(1, seen / row.weight))} ` +
    `of these ${rows.noun.many}’ ${data.events.many}.`
  );
}

/** A button that brings a cluster into view on the map. */
function linkTo(node, ...children) {
  const onclick = () => {
    look(node);
    goToMap();
  };
  return make("button.link", { title: textOf(node), onclick }, ...children);
}

function nameOf(side, line) {
  return side.members.names[line] || side.members.ids[line];
}

function membersTable(node, found) {
  const { side } = node;
  const { ids, degrees, evidence } = side.members;
  const lines = found === undefined ? [] : [found];
  const lineOf = (kind) => (line) =>
    make(
      kind,
      { title: `${nameOf(side, line)}\nId ${ids[line]}, evidence ${amount(evidence[line])}` },
      make("td", {}, make("bdi", {}, nameOf(side, line))),
      make("td", {}, amount(degrees[line])),
    );
  const heading = evidence[node.leaders[0]] > 0 ? "Most characteristic" : "Busiest";
  const titles = [heading, capitalised(data.events.many)].map((text) => make("th", {}, text));
  const leaders = node.leaders.map(lineOf("tr.leader"));
  return make("table", {}, lines.map(lineOf("tr.found")), make("tr.leaders", {}, titles), leaders);
}

/** The columns that set a cluster of rows apart, with the share of its rows that has each. */
function reachTable({ favourites }) {
  const titles = ["Favourites", "Reach"].map((text) => make("th", {}, text));
  const lines = favourites
    .filter(([line]) => line < columns.members.ids.length)
    .map(([line, share]) => {
      const name = nameOf(columns, line);
      const title = `${percent(share)} of these ${rows.noun.many} have ${name}`;
      const cells = [make("bdi", {}, name), percent(share)].map((part) => make("td", {}, part));
      return make("tr", { title }, cells);
    });
  return lines.length && make("table.reach", {}, make("tr", {}, titles), lines);
}

function traitsTable({ traits }) {
  const titles = ["What sets it apart", "Share", "Lift"].map((text) => make("th", {}, text));
  const lines = traits.map(({ attribute, value, share, lift }) =>
    make(
      "tr",
      { title: `${attribute}: ${value}` },
      make("td", {}, make("bdi", {}, value), " ", make("bdi.attribute", {}, attribute)),
      make("td", {}, percent(share)),
      make("td", {}, times(lift)),
    ),
  );
  return lines.length && make("table.traits", {}, make("tr", {}, titles), lines);
}

function tiesList(kind, verb, ties) {
  const links = ties.slice(0, TIES_SHOWN).map(({ other, lift }) =>
    linkTo(other, make("b", {}, times(lift)), " ", titleOf(other)),
  );
  return links.length && make(`div.ties.${kind}`, {}, make("h4", {}, verb), links);
}

function degreesFigure(node) {
  const { degrees, degreeTicks } = node.side;
  const counts = degrees.map((bin) => sum(bin, node));
  const bars = counts.map((count) => {
    const height = count && Math.max(3, (100 * count) / Math.max(...counts));
    return make("i", { style: `height:${height}%` });
  });
  const ticks = degreeTicks.map(([at, text]) =>
    make({ 0: "span.first", 1: "span.last" }[at] ?? "span", { style: `left:${100 * at}%` }, text),
  );
  return make(
    "figure.histogram",
    {},
    make("figcaption", {}, `On average ${counted(node.weight / node.size, data.events)} each`),
    make("div.counts", { "aria-hidden": true }, bars),
    make("div.ticks", {}, ticks),
  );
}

/** Say how well a cluster repeats, and which others it trades members with. */
function stabilityOf(node) {
  const { level, place } = aliasOf(node);
  if (!level.stability) return undefined;
  const { share, kind, trades } = level.stability[place];
  const others = trades.flatMap((other, at) => [
    at ? ", " : " Trades members with ",
    linkTo(level.nodes[other], briefOf(level.nodes[other])),
  ]);
  return make(
    "p.stability",
    {},
    make(`span.verdict.${kind}`, {}, data.verdicts[kind]),
    share !== null && ` ${percent(share)} stay in a fresh fit.`,
    others,
  );
}

/** Say how to get all the members of a cluster, at each level where it exists. */
function whereabouts({ side, aliases }) {
  const tableOf = (level) =>
    level === side.levels.at(-1)
      ? `${side.name}.parquet`
      : `result.${side.name}(n_clusters=${level.count})`;
  const places = aliases.flatMap(({ number, level }, at) => [
    `${at ? ", or" : "All members: cluster"} ${number} in `,
    make("code", {}, tableOf(level)),
  ]);
  return make("p.where", {}, places);
}

/** `found` is the line of a member that the reader searched for. */
function cardOf(node, found) {
  const { side } = node;
  const ties = tiesOf(node).sort((one, another) => another.lift - one.lift);
  const favoured = ties.filter(({ lift }) => lift >= data.notableLift);
  const avoided = ties.filter(({ lift }) => lift <= 1 / data.notableLift).reverse();
  const path = ancestorsOf(node).map((above) => linkTo(above, `${briefOf(above)} ›`));
  const onclick = () => {
    if (!node.open) toggle(node);
    look(node);
    goToMap();
  };
  const size = make("span.size", {}, counted(node.size, side.noun));
  return make(
    `article.card${side.opening ? ".unnamed" : ""}${node.name ? ".named" : ""}`,
    { "data-label": labelOf(node) },
    make("p.path", {}, path, make("b.label", {}, labelOf(node)), size),
    nameBox(node),
    make("h3", {}, descriptionOf(node)),
    make(
      "p.shares",
      {},
      `${percent(node.size / side.count)} of ${side.noun.many} · ` +
        `${percent(node.weight / data.total)} of ${data.events.many}`,
    ),
    stabilityOf(node),
    traitsTable(node),
    reachTable(node),
    membersTable(node, found),
    tiesList("favours", side === rows ? "Favours" : "Favoured by", favoured),
    tiesList("avoids", side === rows ? "Avoids" : "Avoided by", avoided),
    degreesFigure(node),
    whereabouts(node),
    node.children.length &&
      !node.open &&
      make("button.action", { onclick }, `Open its ${node.children.length} parts`),
  );
}

function drawCards(side) {
  const cards = byId(`${side.name}-cards`);
  const more = byId(`${side.name}-more`);
  const addSome = (count) => {
    const next = side.cells.slice(cards.childElementCount).slice(0, count);
    cards.append(...next.map((node) => cardOf(node)));
    const left = side.cells.length - cards.childElementCount;
    more.hidden = !left;
    more.textContent = `Show more (${amount(left)} left)`;
  };
  more.onclick = () => addSome(4 * CARDS_AT_ONCE);
  cards.replaceChildren();
  addSome(CARDS_AT_ONCE);
}

function drawDestinations() {
  const bars = rows.headings.map((row) =>
    tiesOf(row)
      .filter(({ seen }) => seen > 0)
      .sort((one, another) => another.seen - one.seen)
      .slice(0, DESTINATIONS_SHOWN)
      .map((tie) => ({ ...tie, share: Math.min(1, tie.seen / row.weight) })),
  );
  const covered = bars.map((parts) => parts.reduce((total, { share }) => total + share, 0));
  // With many clusters the remainder would fill most of a bar, and the parts be too thin to label.
  const span = Math.min(1, Math.ceil(Math.max(...covered) * 10 + 0.5) / 10);
  const partOf = ({ other, share, lift }) => {
    const [fill, ink] = data.palette[shadeOf(lift)];
    const style = `width:${(100 * share) / span}%;background:${fill};color:${ink}`;
    const title = `${labelOf(other)}: ${percent(share)}, lift ${times(lift)}. ${textOf(other)}`;
    const texts = [make("b", {}, labelOf(other)), make("span", {}, ` ${percent(share)} `)];
    return make("div", { style, title }, texts, titleOf(other));
  };
  const lines = rows.headings.flatMap((row, at) => [
    linkTo(row, make("b", {}, labelOf(row)), " ", titleOf(row)),
    make(
      "div.bar",
      {},
      bars[at].map(partOf),
      row.weight > 0 &&
        bars[at].length < columns.cells.length &&
        covered[at] < 0.9995 &&
        make("div.rest", {}, make("span", {}, "others "), make("i", {}, percent(1 - covered[at]))),
    ),
  ]);
  byId("bars").replaceChildren(...lines);
  byId("cut-off").textContent = span < 1 ? `Bars are cut off at ${percent(span)}.` : "";
}
