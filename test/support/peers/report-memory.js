// Loaded with --import. It answers each IPC message with the most resident memory that the process has had, in MB.
let peak = 0;
const sample = () => {
  peak = Math.max(peak, process.memoryUsage.rss());
  return Math.round(peak / 1e6);
};
setInterval(sample, 10).unref();
process.on('message', () => process.send(sample()));
