// The workers, and the notice that there are none.

import { byId, element, fill, show } from "./dom.js";
import { bytes, counted } from "./format.js";

export function showCluster({ workers, scheduler_connected }) {
  show(byId("worker-count"), counted(workers.length, "worker"));
  fill(byId("workers"), workers, (worker) => {
    const memory = bytes(worker.memory_used) + (worker.memory_limit ? ` of ${bytes(worker.memory_limit)}` : "");
    const cells = [worker.address, worker.threads, `${Math.round(worker.cpu_percent)}%`, memory];
    return element("tr", {}, ...cells.map((text) => element("td", {}, text)));
  });
  const problem = scheduler_connected ? "No worker is connected." : "The scheduler does not answer.";
  show(byId("notice"), workers.length ? "" : `${problem} Jobs wait until that changes.`);
}
