import source = require('../stashback.js');

// As with the stashback package, `require()` gives the function itself.
const stashback = source.default;

declare namespace stashback {
  type Stashback = source.Stashback;
  type StashbackOptions = source.StashbackOptions;
}

export = stashback;
