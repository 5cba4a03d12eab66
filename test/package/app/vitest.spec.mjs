import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import suite from './fake-timers.cjs';

if (process.env.LOAD === 'before') await import('stashbridge');
const runner = { describe, test, expect, beforeEach, afterEach, timers: vi, load: () => import('stashbridge') };

suite(runner);
suite(runner, { toFake: ['setTimeout', 'clearTimeout', 'setImmediate', 'clearImmediate', 'Date'] });
