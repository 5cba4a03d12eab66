import stashback from './stashback.cjs';

export type { Stashback, StashbackOptions } from '../stashback.js';
export default stashback;
