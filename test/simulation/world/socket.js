/** The TCP connection between a process and the broker. A frame is a function that runs at the other end. */
export class Socket {
  /** Each end learns of a loss in its own time. */
  openAtClient = true;
  openAtBroker = true;
  onClientClose = () => {};
  onBrokerClose = () => {};
  #unwritten = [];
  #unread = [];
  /** What the broker has sent in this moment, which arrives as one read. */
  #sending;
  #heardByBroker = true;
  #heartbeats;

  constructor(host) {
    this.host = host;
    this.clock = host.clock;
    host.sockets.add(this);
  }

  /** Frames leave together, at the end of the event loop's turn. */
  write(frame) {
    if (this.#unwritten.push(frame) === 1) this.host.at(this.clock.now, 'immediate', this.flush);
  }

  flush = () => {
    const frames = this.#unwritten.splice(0);
    if (frames.length > 0 && this.openAtClient) this.host.act(() => this.#toBroker(frames));
  };

  /** Sends a frame from the broker. */
  answer(frame) {
    if (!this.openAtBroker) return;
    const time = this.#arrival;
    if (this.#sending?.time === time && time > this.clock.now) return void this.#sending.frames.push(frame);
    this.#sending = { time, frames: [frame] };
    this.#unread.push(this.#sending);
    this.host.at(time, 'read', () => {
      for (const each of this.#unread.shift()?.frames ?? []) if (this.openAtClient && this.host.alive) each();
    });
  }

  /** The client's end closes. What it has written still arrives. */
  hangUp() {
    this.host.sockets.delete(this);
    this.#toBroker([() => this.#closeAtBroker()]);
  }

  destroy(reason) {
    if (!this.openAtClient) return;
    this.openAtClient = false;
    this.host.globals.clearInterval(this.#heartbeats);
    this.host.act(() => this.hangUp());
    this.host.globals.process.nextTick(() => this.onClientClose(new Error(reason)));
  }

  /** The broker's end closes. The client finds out when it has read all that came before. */
  drop(reason) {
    this.answer(() => this.destroy(reason));
    this.#closeAtBroker();
  }

  /** Loses what is on its way, in both directions. */
  cut() {
    this.#unread = this.#unread.filter(({ time }) => time <= this.clock.now);
    this.#sending = undefined;
    this.#closeAtBroker();
    this.host.at(this.#arrival, 'read', () => this.destroy('read ECONNRESET'));
  }

  /** Each end gives up on the other after two to three heartbeats of silence. */
  startHeartbeats(seconds) {
    const { host, clock } = this;
    let missedByClient = 0;
    let missedByBroker = 0;
    this.#heartbeats = host.globals.setInterval(() => {
      const passes = this.openAtBroker && clock.now >= host.silentUntil;
      this.#heardByBroker ||= passes;
      missedByClient = passes ? 0 : missedByClient + 1;
      if (missedByClient > 4) this.destroy('Heartbeat timeout');
    }, seconds * 500);
    const check = () => {
      if (!this.openAtBroker) return;
      missedByBroker = this.#heardByBroker ? 0 : missedByBroker + 1;
      this.#heardByBroker = false;
      if (missedByBroker < 2) return void clock.at(clock.now + seconds * 1000, check);
      host.world.log('broker', `dropped a connection of ${host.name}, which missed heartbeats of ${seconds} s`);
      this.drop('read ECONNRESET');
    };
    check();
  }

  get #arrival() {
    return Math.max(this.clock.now, this.host.silentUntil) + this.host.latency;
  }

  #toBroker(frames) {
    this.clock.at(this.#arrival, () => {
      this.#heardByBroker = true;
      for (const frame of frames) if (this.openAtBroker) frame();
    });
  }

  #closeAtBroker() {
    if (!this.openAtBroker) return;
    this.openAtBroker = false;
    this.onBrokerClose();
  }
}
