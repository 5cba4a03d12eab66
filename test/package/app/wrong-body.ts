import { type Bridge, defineContract } from 'stashbridge';
import { z } from 'zod';

declare const bridge: Bridge;
const getUser = defineContract('users.get', { request: z.object({ id: z.string() }) });

bridge.call(getUser, { id: 7 });
bridge.request(getUser, { id: 7 }, { timeout: 5 });
bridge.send(getUser, { id: 7 });
bridge.stream(getUser, { id: 7 });
bridge.gather(getUser, { id: 7 });
