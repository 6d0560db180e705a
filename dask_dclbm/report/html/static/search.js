// The search box: finds a member by name or id, among those that the page holds.

const HITS_SHOWN = 10;
const query = byId("query");
let hits = [];
let activeHit = 0;

/** Text as it is compared: in lower case and without accents. */
function folded(text) {
  return text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
}

/** The members that have every word: exact ids and names first, then prefixes, then the rest. */
function find(text) {
  // The page holds only the start of a very long name or id.
  const wanted = folded([...text.trim()].slice(0, data.longestText - 1).join(""));
  const words = wanted.split(/\s+/);
  const found = [];
  for (const side of wanted ? data.sides : []) {
    const { ids, names, degrees } = side.members;
    side.keys ??= ids.map((id, line) => folded(`\n${id}\n${names[line] ?? ""}\n`));
    side.keys.forEach((key, line) => {
      if (!words.every((word) => key.includes(word))) return;
      const closeness = key.includes(`\n${wanted}\n`) + key.includes(`\n${wanted}`);
      found.push({ side, line, closeness, degree: degrees[line] });
    });
  }
  return found.sort((one, next) => next.closeness - one.closeness || next.degree - one.degree);
}

function optionOf({ side, line, degree }, place) {
  const { ids, names, leaves } = side.members;
  const node = side.leaves[leaves[line]];
  const id = names[line] && make("bdi", {}, ids[line]);
  return make(
    "li",
    { id: `hit-${place}`, role: "option", onclick: () => pick(place) },
    make("bdi.member", {}, nameOf(side, line)),
    make(
      "small",
      {},
      `${side.noun.one} `,
      id,
      ` · ${counted(degree, data.events)} · in `,
      titleOf(node),
    ),
  );
}

function showHits(found, status) {
  hits = found.slice(0, HITS_SHOWN);
  byId("hits").replaceChildren(...hits.map(optionOf));
  byId("matches").textContent = status;
  query.setAttribute("aria-expanded", hits.length > 0);
  activate(0);
}

function activate(place) {
  activeHit = place;
  query.setAttribute("aria-activedescendant", hits.length ? `hit-${place}` : "");
  [...byId("hits").children].forEach((hit, at) => hit.setAttribute("aria-selected", at === place));
}

function search() {
  const found = find(query.value);
  const isWhole = data.sides.every((side) => side.members.ids.length === side.count);
  const status = found.length
    ? counted(found.length, { one: "match", many: "matches" }) +
      (found.length > HITS_SHOWN ? `; these are the first ${HITS_SHOWN}.` : ".")
    : `No match${isWhole ? "" : " on this page. rows.parquet and columns.parquet list everyone"}.`;
  showHits(found, query.value.trim() && status);
}

function pick(place) {
  const { side, line } = hits[place];
  showHits([], "");
  look(side.leaves[side.members.leaves[line]], line);
  goToMap();
  // On a narrow screen the cards are below the map.
  document.querySelector("#chosen .found").scrollIntoView({ block: "nearest" });
}

function scopeOf({ members, count, noun }) {
  if (members.ids.length === count) return `${count > 1 ? "all " : ""}${counted(count, noun)}`;
  return `the leading ${amount(members.ids.length)} of ${counted(count, noun)}`;
}

byId("scope").textContent = `Searches ${scopeOf(columns)} and ${scopeOf(rows)}.`;
query.addEventListener("input", search);
query.addEventListener("focus", search);
query.addEventListener("blur", () => showHits([], ""));
// The box keeps the focus, and so its list, until the click has landed.
byId("hits").addEventListener("mousedown", (event) => event.preventDefault());
query.addEventListener("keydown", (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!hits.length || event.isComposing || !(step || event.key === "Enter")) return;
  event.preventDefault();
  if (step) activate((activeHit + step + hits.length) % hits.length);
  else pick(activeHit);
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input")) return;
  event.preventDefault();
  query.focus();
  query.select();
});
