// The connection to the relay: one DEALER socket at a time (sections 2 and 10).
import { Dealer } from "zeromq";

export class Link {
  constructor(settings, onMessage, onDisconnect) {
    Object.assign(this, { settings, onMessage, onDisconnect });
  }

  /** Replaces the socket, so that nothing queued for an old connection goes out before HELLO (U-hello). */
  open() {
    this.close();
    const { address, keys } = this.settings;
    const socket = (this.socket = new Dealer({
      linger: 0,
      sendTimeout: 0,
      reconnectInterval: 250,
      maxMessageSize: 65536,
      ipv6: address.includes("["),
      ...keys?.curve, // U-curve
    }));
    // The pause lets the relay's last messages be read, and ends before ZeroMQ reconnects by itself.
    socket.events.on("disconnect", () => setTimeout(() => socket.closed || this.onDisconnect(), 50));
    try {
      socket.connect(address);
    } catch (error) {
      throw new Error(`cannot connect to ${address}: ${error.message}`);
    }
    this.read(socket);
  }

  async read(socket) {
    for await (const frames of socket) if (!socket.closed) this.onMessage(frames);
  }

  /** Never waits. A full queue drops the frame, which the protocol survives like any other loss. */
  send(frame) {
    this.socket.send(frame).catch((error) => {
      if (error.code !== "EAGAIN") throw error;
    });
  }

  close({ flush = false } = {}) {
    if (flush) this.socket.linger = 1000;
    this.socket?.close();
  }
}
