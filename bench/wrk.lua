-- Posts the body in $BODY, checks that every response is that body, and prints the figures as JSON.
wrk.method = "POST"
wrk.body = os.getenv("BODY")
wrk.headers["Content-Type"] = "application/json"
wrong = 0
local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

-- With $TOKENS, the users whose tokens are in that file take turns. With $KEYS, each request has a new idempotency key.
if os.getenv("TOKENS") then
  local requests, count, keys = {}, 0, os.getenv("KEYS")
  function init()
    for token in io.lines(os.getenv("TOKENS")) do
      wrk.headers["Authorization"] = "Bearer " .. token
      wrk.headers["Origin"] = "https://app.example.com"
      wrk.headers["X-Forwarded-For"] = "192.0.2." .. (#requests % 250 + 1)
      table.insert(requests, wrk.format())
    end
  end
  function request()
    count = count + 1
    local text = requests[count % #requests + 1]
    if not keys then return text end
    return (text:gsub("\r\n", "\r\nIdempotency-Key: " .. keys .. "-" .. count .. "\r\n", 1))
  end
end

function response(status, headers, body)
  if status ~= 200 or body ~= wrk.body then wrong = wrong + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do failed = failed + thread:get("wrong") end
  print(string.format('{"rate":%f,"p50":%f,"p99":%f,"failed":%d}', summary.requests * 1e6 / summary.duration,
    latency:percentile(50) / 1000, latency:percentile(99) / 1000, failed))
end
