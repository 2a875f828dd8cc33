// Says whether what the page shows is current, how the run ended, and what the processor has to warn of.

import { clock, element, make, say } from "./paint.js";

const FOLDED_SENTENCES = 2;
const FAILED = "The run failed: ";
/** For each state of the link: its word, its sentence and its tone. */
const LINKS = {
  connecting: ["Connecting", null, "calm"],
  waiting: ["Waiting", "Waiting for the processor.", "calm"],
  behind: ["Catching up", "The page is catching up. What you see is not live yet.", "calm"],
  live: ["Live", null, "live"],
  still: ["No pulses", "No pulses are being processed. What you see is not live.", "caution"],
  lost: ["No data", "The connection to the processor is lost. What you see is not live.", "caution"],
  closed: ["Offline", "The connection to the display is lost. Reconnecting…", "caution"],
  ended: ["Ended", "The flight has ended.", "calm"],
  finished: ["Finished", null, "calm"],
  failed: ["Failed", null, "fault"],
  unfinished: ["Unfinished", "This run has no summary: it was killed, or had not ended when the page was opened.", "caution"],
};
const ENDINGS = {
  interrupt: "Ctrl-C",
  terminate: "SIGTERM",
  hangup: "a hang-up",
  idle_timeout: "--idle-timeout",
  front_end: "its front-end's exit",
};

/** The newest first. Those that differ only in a measured figure are one. */
function condensed(alerts) {
  const kinds = new Map();
  for (const alert of [...alerts].reverse()) {
    const kind = alert.text.replace(/\d+\.\d+/g, "");
    kinds.set(kind, { ...(kinds.get(kind) ?? alert), times: (kinds.get(kind)?.times ?? 0) + 1 });
  }
  return [...kinds.values()].map(({ text, spanS, times }) => ({ text: times > 1 ? `${text} (${times} times)` : text, spanS }));
}

/** `link` is a key of LINKS. Each alert has a `text`, and may have a `spanS` in UTC. */
export function showStatus({ link, problem, failure, ended_by: endedBy, reopen }, alerts) {
  const [word, sentence, tone] = LINKS[link];
  say("link", word);
  element("link").dataset.tone = tone;
  element("reopen").hidden = !reopen || !["ended", "failed", "finished", "unfinished", "closed", "lost"].includes(link);
  say("reopen-command", reopen ?? "");
  const ending = failure ? FAILED + failure : endedBy in ENDINGS ? `The run was ended by ${ENDINGS[endedBy]}.` : null;
  const others = condensed(alerts.filter(({ text }) => text && !(failure && text.startsWith(FAILED))));
  const lines = [...[ending, ending && link === "ended" ? null : sentence, problem].filter(Boolean).map((text) => ({ text })), ...others];
  element("banner").hidden = !lines.length;
  element("banner").dataset.tone = failure ? "fault" : tone === "calm" && !problem && !others.length ? "calm" : "caution";
  const list = element("sentences");
  if (list.textContent !== lines.map(({ text }) => text).join("")) list.replaceChildren(...lines.map(({ text }) => make("p", "", text)));
  lines.forEach(({ spanS }, index) => {
    list.children[index].dataset.span = [...new Set((spanS ?? []).filter(Boolean).map(clock))].join(" to ");
  });
  foldBanner(lines.length > 0 && isUnfolded());
}

const isUnfolded = () => element("all-alerts").getAttribute("aria-expanded") === "true";

/** Folded, the banner keeps to a few lines, so that many or long alerts do not hide the image. */
function foldBanner(unfolded) {
  const [button, sentences] = [element("all-alerts"), [...element("sentences").children]];
  button.setAttribute("aria-expanded", unfolded);
  sentences.forEach((each, index) => (each.hidden = !unfolded && index >= FOLDED_SENTENCES));
  button.hidden = !unfolded && !sentences.some((each) => each.hidden || each.scrollHeight > each.clientHeight + 1);
  say("all-alerts", unfolded ? "Show less" : `Show all (${sentences.length})`);
}

element("all-alerts").addEventListener("click", () => foldBanner(!isUnfolded()));
