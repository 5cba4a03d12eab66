import type { Socket } from 'node:net';
import type { Channel, ChannelModel } from 'amqplib';
import { inNextTurn } from '../../base/turns.js';
import type { Message } from '../../wire/message.js';
import { checkFrameSize, FrameWriter, isPlain, PUBLISH_ROOM } from './frames.js';

// This file uses amqplib's internals, which is why amqplib's version is pinned.

interface ConnectionInternals {
  stream: Socket;
  channels: { buffer: { write(frame: Buffer): boolean } }[];
  /** amqplib sends a heartbeat unless this flag shows that something was written since its last check. */
  sentSinceLastCheck?: boolean;
  /** Once a connection or a channel starts to close, amqplib replaces its `sendMessage` with a function that throws. */
  sendMessage: unknown;
  /** Writes a body in as many frames as it needs. */
  sendContent(channel: number, body: Buffer): boolean;
  frameMax: number;
}

interface ChannelInternals extends Channel {
  ch: number;
  sendMessage: unknown;
  /** Only a confirm channel has this. */
  waitForConfirms?: unknown;
  pushConfirmCallback(callback: OnConfirm | undefined): void;
}

type OnConfirm = (nack: unknown) => void;

/** Returns false to ask for a wait until `drain`, like amqplib's `publish`. If it throws, nothing has been written. */
export type Publish = (
  exchange: string,
  routingKey: string,
  message: Message,
  onConfirm: OnConfirm | undefined,
) => boolean;

/** When this many bytes are waiting to be written, publishers are told to wait for `drain`. */
const HIGH_WATER_MARK = 1024 * 1024;
/** Enough bytes for a `basic.publish` method frame, which holds two short strings and little else. */
const METHOD_ROOM = 1024;
const SLAB_SIZE = 128 * 1024;

/**
 * Sends all the frames of one event-loop tick in one socket write, where amqplib would write once per message. It also
 * keeps frames in order across channels, which amqplib's per-channel buffers do not.
 */
export class WriteBatch {
  /** A shared buffer for small frames. Bytes before `#slabStart` must not change: the socket may still hold them. */
  #slab = new FrameWriter(Buffer.allocUnsafe(SLAB_SIZE));
  #slabStart = 0;
  #chunks: Buffer[] = [];
  #bytes = 0;
  readonly #awaitingDrain = new Set<Channel>();
  readonly #connection: ConnectionInternals;

  constructor(model: ChannelModel) {
    this.#connection = model.connection as unknown as ConnectionInternals;
    this.#connection.stream.on('drain', () => this.#emitDrain());
  }

  /** Routes a channel's writes through this batch. The channel must have just opened, so that it has none buffered. */
  adopt(opened: Channel): Publish {
    const connection = this.#connection;
    const channel = opened as ChannelInternals;
    const { buffer } = connection.channels[channel.ch] as ConnectionInternals['channels'][number];
    const write = (frame: Buffer): boolean => {
      if (frame.length <= PUBLISH_ROOM) this.#slabWithRoom().bytes(frame);
      else this.#endChunk().push(frame);
      return this.#wrote(frame.length, channel);
    };
    buffer.write = write;

    const confirms = channel.waitForConfirms !== undefined;
    const [channelSends, connectionSends] = [channel.sendMessage, connection.sendMessage];
    return (exchange, routingKey, message, onConfirm) => {
      const open = channel.sendMessage === channelSends && connection.sendMessage === connectionSends;
      if (!open) return false;
      if (!isPlain(exchange, routingKey, message)) {
        const head = new FrameWriter(Buffer.allocUnsafe(METHOD_ROOM + checkFrameSize(message, connection.frameMax)));
        head.writeHead(channel.ch, exchange, routingKey, message, onConfirm !== undefined);
        const writable = write(head.buffer.subarray(0, head.at));
        if (confirms) channel.pushConfirmCallback(onConfirm);
        return connection.sendContent(channel.ch, message.body) && writable;
      }
      const slab = this.#slabWithRoom();
      const start = slab.at;
      slab.writePublish(channel.ch, exchange, routingKey, message, onConfirm !== undefined);
      if (confirms) channel.pushConfirmCallback(onConfirm);
      return this.#wrote(slab.at - start, channel);
    };
  }

  readonly flush = (): void => {
    const socket = this.#connection.stream;
    const chunks = this.#endChunk();
    this.#chunks = [];
    this.#bytes = 0;
    if (chunks.length === 0 || !socket.writable) return;
    if (chunks.length > 1) socket.cork();
    for (const chunk of chunks) socket.write(chunk);
    if (chunks.length > 1) socket.uncork();
    if (!socket.writableNeedDrain) this.#emitDrain();
  };

  #slabWithRoom(): FrameWriter {
    if (this.#slab.at + PUBLISH_ROOM > SLAB_SIZE) {
      this.#endChunk();
      this.#slab = new FrameWriter(Buffer.allocUnsafe(SLAB_SIZE));
      this.#slabStart = 0;
    }
    return this.#slab;
  }

  /** Appends the slab's new bytes to `#chunks` as one chunk, and returns `#chunks`. */
  #endChunk(): Buffer[] {
    const { buffer, at } = this.#slab;
    if (at > this.#slabStart) this.#chunks.push(buffer.subarray(this.#slabStart, at));
    this.#slabStart = at;
    return this.#chunks;
  }

  #wrote(bytes: number, channel: Channel): boolean {
    this.#connection.sentSinceLastCheck = true;
    if (this.#bytes === 0) inNextTurn(this.flush);
    this.#bytes += bytes;
    if (this.#bytes + this.#connection.stream.writableLength < HIGH_WATER_MARK) return true;
    this.#awaitingDrain.add(channel);
    return false;
  }

  #emitDrain(): void {
    if (this.#awaitingDrain.size === 0) return;
    const channels = [...this.#awaitingDrain];
    this.#awaitingDrain.clear();
    for (const channel of channels) channel.emit('drain');
  }
}
