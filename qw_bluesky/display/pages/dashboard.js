// Asks the server what is new. Polling outlives a restart, and ties up none of the browser's
// few connections to a host, however many pages are open.
const EVERY_MS = 300;
const freshness = document.getElementById("freshness");
const filters = new URLSearchParams(location.search);
const shown = {};
let version = freshness.dataset.version;
let answered = new Date();

if (filters.has("token")) {  // a cookie holds it from now on
  filters.delete("token");
  history.replaceState(null, "", `/?${filters}${location.hash}`);
}

function say(text, isStale) {
  if (freshness.textContent !== text) freshness.textContent = text;
  freshness.className = isStale ? "stale" : "quiet";
}

async function update() {
  try {
    filters.set("seen", version);
    const answer = await fetch(`/update?${filters}`, { signal: AbortSignal.timeout(10000) });
    if (!answer.ok) throw new Error(await answer.text());
    const news = await answer.json();
    for (const id of ["present", "history"]) {
      if (id in news && news[id] !== shown[id]) {
        document.getElementById(id).innerHTML = shown[id] = news[id];  // the server has escaped it
      }
    }
    document.title = news.title;
    version = news.version;
    answered = new Date();
    say(news.freshness, news.stale);
  } catch {
    say(`STALE: the server has not answered since ${answered.toLocaleString()}.`, true);
  }
  setTimeout(update, EVERY_MS);
}

setTimeout(update, EVERY_MS);
