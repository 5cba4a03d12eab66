import { type Message, REPLY } from '../../wire/message.js';
import type { Job } from '../job.js';
import { OneReplyResponder } from './one-reply.js';

/** Names the queue in each reply, so that a caller who gathers from many queues can recognise a duplicate reply. */
export class GatherResponder extends OneReplyResponder {
  takes(job: Job): boolean {
    return job.accepts('gather');
  }

  protected override address(job: Job, reply: Message): Message {
    const message = super.address(job, reply);
    message.headers = { ...message.headers, [REPLY.from]: job.queue };
    return message;
  }
}
