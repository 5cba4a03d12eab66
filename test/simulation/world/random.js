/** Random numbers that depend only on a name. Each user has its own, so one's draws do not shift another's. */
export function randomFor(name) {
  let state = 0x811c9dc5;
  for (const character of name) state = Math.imul(state ^ character.charCodeAt(0), 0x01000193);
  const next = () => {
    state = (state + 0x9e3779b9) | 0;
    let bits = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return ((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32;
  };
  const integer = (min, max) => min + Math.floor(next() * (max - min + 1));
  const hex = (digits) => String(integer(16 ** digits, 2 * 16 ** digits - 1).toString(16)).slice(1);
  return {
    next,
    integer,
    chance: (share) => next() < share,
    pick: (...choices) => choices[integer(0, choices.length - 1)],
    uuid: () => `${hex(8)}-${hex(4)}-4${hex(3)}-8${hex(3)}-${hex(4)}${hex(8)}`,
  };
}
