// Keeps the page up to date, and ties the address, which names the chosen job, to what is shown.

import { get } from "./api.js";
import { showCluster } from "./cluster.js";
import { refreshDetail, showNoJob } from "./detail.js";
import { byId, show } from "./dom.js";
import { markChosen, neighbourOf, refreshJobs } from "./jobs.js";
import { openSubmission } from "./submit.js";

const REFRESH_MILLISECONDS = 1000;
const narrow = matchMedia("(max-width: 800px)");
const chosenId = () => location.hash.slice(1);

async function refresh() {
  try {
    const overview = await get("overview");
    showCluster(overview);
    const jobs = await refreshJobs(overview.counts);
    if (!chosenId() && jobs.length && !narrow.matches) history.replaceState(null, "", `#${jobs[0].id}`);
    await showChosen();
  } catch (error) {
    complain(error);
  }
}

async function showChosen() {
  document.body.classList.toggle("has-choice", Boolean(chosenId()));
  markChosen(chosenId());
  if (chosenId()) await refreshDetail(chosenId());
  else showNoJob("Drop a scan here, or choose New job.");
}

const complain = (error) => show(byId("notice"), `${error.message} Trying again.`);

function goTo(step) {
  const id = neighbourOf(chosenId(), step);
  if (id) location.hash = id;
}

const KEYS = {
  n: openSubmission,
  "/": () => byId("search").focus(),
  j: () => goTo(1),
  k: () => goTo(-1),
  v: () => byId("panes").focus(),
  "?": () => byId("keys").showModal(),
};

document.addEventListener("keydown", (event) => {
  const typing = event.target.matches("input:not([type=range]), select, dialog, dialog *");
  if (typing || event.ctrlKey || event.metaKey || event.altKey || !KEYS[event.key]) return;
  event.preventDefault();
  KEYS[event.key]();
});
byId("show-keys").onclick = KEYS["?"];

window.onhashchange = async () => {
  byId("chosen").scrollTop = 0;
  await showChosen().catch(complain);
  if (narrow.matches) byId("title").focus({ preventScroll: true }); // The list, which had the focus, is gone.
};
// Sent by whatever has changed a job or the filters.
document.addEventListener("stale", refresh);

async function keepFresh() {
  if (!document.hidden) await refresh();
  setTimeout(keepFresh, REFRESH_MILLISECONDS);
}
document.body.classList.toggle("has-choice", Boolean(chosenId()));
keepFresh();
