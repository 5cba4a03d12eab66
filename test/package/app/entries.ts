import { BridgeError, createBridge, type Target } from 'stashbridge';
import * as express from 'stashbridge/express';
import * as fastify from 'stashbridge/fastify';
import * as fetch from 'stashbridge/fetch';
import { StashbridgeModule } from 'stashbridge/nestjs';
import { createRedisStore } from 'stashbridge/redis';
import stashback, { type Stashback } from 'stashbridge/stashback';

const bridge = createBridge({ url: 'memory://' });
const target: Target = 'users.get';

export const routes: unknown[] = [express.rpc(bridge, target), fastify.rpc(bridge, target), fetch.rpc(bridge, target)];
export const others: unknown[] = [StashbridgeModule.forRoot({ url: 'memory://' }), createRedisStore];
export const stash: Stashback = stashback({ timeout: 5 });
export const statusOf = (error: unknown): number =>
  error instanceof BridgeError && error.code === 'REMOTE' ? error.remote.status : 500;
