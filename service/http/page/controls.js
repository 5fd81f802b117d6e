// A queue's controls. Each says what has happened, or why nothing has.

import { html, onClick, own, show } from "./dom.js";

const HIGHEST = 1e12;
const ANSWER_SHOWN_FOR = 15_000; // milliseconds

export const inEach = (queue) => (queue.replicas > 1 ? ` in each of ${queue.replicas} replicas` : "");

// `act` makes a change, and gives the words for it.
export async function say(node, act) {
  clearTimeout(node.timer);
  try {
    [node.textContent, node.className] = [await act(), "done"];
    node.timer = setTimeout(() => node.replaceChildren(), ANSWER_SHOWN_FOR); // Someone else may undo the change.
  } catch (error) {
    [node.textContent, node.className] = [error.message, "failed"];
  }
}

const SWITCHES = {
  paused: {
    labels: ["Pause", "Resume"],
    words: (queue) => (queue.paused ? "Paused: the limits stay as they are." : "Tuning goes on."),
  },
  shadow: {
    labels: ["Shadow", "Leave shadow"],
    words: (queue) => (queue.admit_all ? "That takes effect once admit all is off."
      : queue.shadow ? "In shadow mode: the queue is told to use its own limits."
        : queue.paused ? "Shadow mode is off, but the queue is paused." : "Shadow mode is off, and any advice has been sent."),
  },
  admit_all: {
    labels: ["Admit all", "Stop admitting all"],
    words: (queue) => (queue.admit_all ? "The queue is told to reject nothing." : "The queue has limits again."),
  },
};

export class Controls {
  // `send` takes a change, and gives the queue's new details.
  constructor(send) {
    const button = (label, act, attributes = {}) => {
      const node = html("button", { type: "button", ...attributes }, label);
      onClick(node, () => say(this.answer, act));
      return node;
    };
    this.send = send;
    this.switches = Object.fromEntries(Object.entries(SWITCHES).map(([key, { words }]) => [
      key, button("", async () => words(await send({ [key]: !this.queue[key] })), key === "admit_all" ? { class: "danger" } : {}),
    ]));
    this.chosen = html("select", { "aria-label": "Class" });
    this.limit = html("input", { inputmode: "numeric", class: "limit", placeholder: "Limit", "aria-label": "Limit to pin" });
    this.limit.addEventListener("keydown", (event) => event.key === "Enter" && say(this.answer, () => this.pin()));
    this.answer = html("p", { role: "alert" });
    this.buttons = html("div", { class: "controls" }, html("div", { class: "switches" }, ...Object.values(this.switches)),
      html("div", { class: "pins" }, this.chosen, this.limit, button("Pin", () => this.pin()), button("Unpin", () => this.unpin())));
    this.off = html("p", { class: "note" }, "To pause, pin or admit all from here, start the service with --token-file.");
  }

  async pin() {
    const name = this.chosen.value, text = this.limit.value.trim();
    const limit = text ? Number(text) : own(this.queue.in_force, name);
    if (!/^\d*$/.test(text) || limit > HIGHEST) throw new Error("A limit is a whole number, such as 20.");
    await this.send({ pin: { [name]: limit } });
    return `${name} is pinned at ${limit}${inEach(this.queue)}.${limit ? "" : " A gate still admits as many as its own min, which is 1 by default."}`;
  }

  async unpin() {
    const name = this.chosen.value;
    if (own(this.queue.pin, name) === null) return `${name} has no pin.`;
    await this.send({ pin: { [name]: null } });
    return `${name} is no longer pinned.`;
  }

  update(queue, areOn) {
    this.queue = queue;
    [this.buttons.hidden, this.off.hidden] = [!areOn, areOn];
    for (const [key, node] of Object.entries(this.switches)) show(node, SWITCHES[key].labels[Number(queue[key])]);
    show(this.chosen, ...queue.classes.map((name) => html("option", { value: name }, name)));
  }
}
