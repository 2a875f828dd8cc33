// The WebSocket, which opens itself again when it closes or falls silent, and questions to the server.

const RETRY_MS = 1000;
const SILENCE_MS = 6000; // the server says something every second

/** A frame's map, and the 16-bit codes that follow it. */
export function unframe(data) {
  const size = new DataView(data).getUint32(0, true);
  return [JSON.parse(new TextDecoder().decode(new Uint8Array(data, 4, size))), new Uint16Array(data, 4 + size)];
}

/** The answer's fields; `bytes` if it is binary, and `problem` if there is none. */
export async function ask(route, question) {
  try {
    const response = await fetch(route, { method: "POST", body: JSON.stringify(question) });
    if (!response.ok) return { problem: `the display answered with error ${response.status}` };
    return response.headers.get("Content-Type").includes("json") ? await response.json() : { bytes: await response.arrayBuffer() };
  } catch {
    return { problem: "the display's server has gone", offline: true };
  }
}

/** A function that asks one question at a time, and of those that wait only the last. */
export function inTurn(route, onAnswer) {
  let [waiting, busy] = [null, false];
  return async (question, more) => {
    waiting = [question, more];
    while (waiting && !busy) {
      const asked = waiting;
      [waiting, busy] = [null, true];
      const answer = await ask(route, asked[0]);
      busy = false;
      onAnswer(answer, ...asked);
    }
  };
}

export class Link {
  /** `onMessage` gets each message's map and codes. */
  constructor(onMessage, onClose) {
    Object.assign(this, { onMessage, onClose, watching: false });
    this.open();
  }

  open() {
    const socket = new WebSocket(new URL("stream", location.href.replace(/^http/, "ws")));
    let [heard, leastDelayS] = [performance.now(), Infinity];
    const watchdog = setInterval(() => performance.now() - heard > SILENCE_MS && socket.onclose(), 1000);
    this.current = false; // whether the past has all come
    this.lagS = 0;
    this.socket = Object.assign(socket, {
      binaryType: "arraybuffer",
      onopen: () => this.watch(this.watching),
      onmessage: ({ data }) => {
        heard = performance.now();
        const [message, codes] = unframe(data);
        this.current ||= message.kind === "current";
        if (message.kind === "status") {
          const delayS = heard / 1000 - message.clock_s;
          leastDelayS = Math.min(leastDelayS + 1e-3, delayS); // the two clocks may drift apart
          this.lagS = delayS - leastDelayS;
        }
        this.onMessage(message, codes);
      },
      onclose: () => {
        clearInterval(watchdog);
        socket.onclose = socket.onmessage = null;
        socket.close();
        this.onClose();
        setTimeout(() => this.open(), RETRY_MS);
      },
    });
  }

  /** The processor makes its taps only while some page asks for them. */
  watch(watching) {
    this.watching = watching;
    if (this.socket.readyState === WebSocket.OPEN) this.socket.send(watching ? "taps on" : "taps off");
  }
}
