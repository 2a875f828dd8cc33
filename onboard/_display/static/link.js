// The WebSocket, which opens itself again when it closes or falls silent.

const RETRY_MS = 1000;
const SILENCE_MS = 6000; // the server says something every second

export class Link {
  /** `onMessage` gets each message's map, and the 16-bit codes that follow it. */
  constructor(onMessage, onClose) {
    Object.assign(this, { onMessage, onClose, watching: false });
    this.open();
  }

  open() {
    const socket = new WebSocket(new URL("stream", location.href.replace(/^http/, "ws")));
    let heard = performance.now();
    const watchdog = setInterval(() => performance.now() - heard > SILENCE_MS && socket.onclose(), 1000);
    this.socket = Object.assign(socket, {
      binaryType: "arraybuffer",
      onopen: () => this.watch(this.watching),
      onmessage: ({ data }) => {
        heard = performance.now();
        const size = new DataView(data).getUint32(0, true);
        this.onMessage(JSON.parse(new TextDecoder().decode(new Uint8Array(data, 4, size))), new Uint16Array(data, 4 + size));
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
