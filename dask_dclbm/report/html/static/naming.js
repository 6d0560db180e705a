// The reader types names for clusters, and saves them as the table that --cluster-names takes.

let nUnsaved = 0;

function nameBox(node) {
  const box = make("input", {
    placeholder: "Give it a name",
    "aria-label": `Name of the ${node.side.noun.many} ${briefOf({ ...node, name: "" })}`,
    maxlength: 200,
    oninput: () => rename(node, box),
  });
  box.value = node.name ?? "";
  box.node = node;
  return box;
}

/** Show a new name everywhere. The cards stay as they are, so that typing is not interrupted. */
function rename(node, box) {
  node.name = box.value.trim();
  for (const { level, place } of node.aliases) level.names[place] = node.name;
  for (const other of document.querySelectorAll(".card input")) {
    if (other.node === node && other !== box) other.value = node.name;
  }
  drawMap();
  markChosen();
  byId("verdict").textContent = verdictOn(rows.chosen, columns.chosen);
  if (byId("bars")) drawDestinations();
  showUnsaved(nUnsaved + 1, "Names are not kept until you save them.");
}

function showUnsaved(count, text) {
  nUnsaved = count;
  byId("saving").hidden = false;
  byId("unsaved").textContent = text;
}

/** A field of CSV. As in tables.py, an apostrophe keeps a spreadsheet from running it. */
function csvText(text) {
  return `"${text.replace(/^('*[=+\-@\t\r])/, "'$1").replaceAll('"', '""')}"`;
}

function namesAsCsv() {
  const lines = data.sides.flatMap((side) => {
    const shown = side.levels.flatMap(({ count, numbers, names }) =>
      names.map((name, place) => [count, numbers[place], name]),
    );
    return [...shown, ...side.otherNames]
      .filter(([, , name]) => name)
      .sort((one, next) => one[0] - next[0] || one[1] - next[1])
      .map(([count, number, name]) => [side.name, count, number, csvText(name)].join());
  });
  // The byte order mark tells Excel that the text is UTF-8.
  return ["\ufeffside,n_clusters,cluster,name", ...lines, ""].join("\n");
}

byId("save-names").addEventListener("click", () => {
  const href = URL.createObjectURL(new Blob([namesAsCsv()], { type: "text/csv" }));
  make("a", { href, download: "cluster_names.csv" }).click();
  showUnsaved(0, "Saved as cluster_names.csv, for the next run.");
});
addEventListener("beforeunload", (event) => nUnsaved && event.preventDefault());
