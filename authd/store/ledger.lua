-- The ledger's operations in Redis, each atomic. ARGV is the operation, the time, and its arguments.
--
-- No key has a TTL, so that no volatile-* eviction policy can drop one: authd sweeps. All keys of
-- a generation share a prefix, so that clearing the ledger is one step.

local now = tonumber(ARGV[2])
local generation = redis.call('GET', 'authd:generation') or '0'
local prefix = 'authd:' .. generation .. ':'
local CHANGES = 4096 -- the size of the feed's ring, as in entries.py
local TALLY = 1e10 -- above any time, so that a kind is ordered by tally and then by expiry

-- A row is name, kind, owner, value, tally, expires.
local function stored(name)
  local row = redis.call('HMGET', prefix .. 'e:' .. name, 'k', 'o', 'v', 't', 'x')
  return row[1] and {name, unpack(row)}
end

local function live(name)
  local row = stored(name)
  return row and tonumber(row[6]) > now and row
end

local function kind_index(kind) return prefix .. 'k:' .. kind end
local function owner_index(kind, owner) return prefix .. 'o:' .. kind .. ':' .. owner end

local function remove(name)
  local row = stored(name)
  if row and row[3] ~= '' then
    redis.call('ZREM', kind_index(row[2]), name)
    redis.call('ZREM', owner_index(row[2], row[3]), name)
  end
  redis.call('ZREM', prefix .. 'expiry', name)
  redis.call('DEL', prefix .. 'e:' .. name)
end

local function remove_all(names)
  for _, name in ipairs(names) do remove(name) end
  return #names
end

local function put(row)
  local name, kind, owner, value, tally, expires = unpack(row)
  local old = stored(name)
  if old and (old[2] ~= kind or old[3] ~= owner) then remove(name) end
  -- Redis refuses a script for lack of memory only at its first write, so that is the one that adds.
  redis.call('HSET', prefix .. 'e:' .. name, 'k', kind, 'o', owner, 'v', value, 't', tally, 'x', expires)
  redis.call('ZADD', prefix .. 'expiry', expires, name)
  if owner ~= '' then
    redis.call('ZADD', kind_index(kind), string.format('%.17g', tally * TALLY + expires), name)
    redis.call('ZADD', owner_index(kind, owner), expires, name)
  end
end

local function announce(notice)
  if notice == '' then return end
  local last = stored('change')
  local number = last and last[5] + 1 or 1
  for _, name in ipairs({'change', string.format('change %d', number % CHANGES)}) do
    put({name, 'change', '', notice, string.format('%d', number), 'inf'})
  end
end

local operations = {announce = announce}

function operations.drop(notice, name)
  if not stored(name) then return end
  remove(name)
  announce(notice)
end

function operations.get(...)
  local found = {}
  for _, name in ipairs({...}) do
    for _, field in ipairs(live(name) or {}) do found[#found + 1] = field end
  end
  return found
end

function operations.names(kind, owner, at_least)
  if owner ~= '' then return redis.call('ZRANGE', owner_index(kind, owner), 0, -1) end
  return redis.call('ZRANGEBYSCORE', kind_index(kind), string.format('%.17g', at_least * TALLY), '+inf')
end

function operations.put(notice, ...)
  put({...})
  announce(notice)
end

function operations.add(per_owner, ...)
  local row = {...}
  if live(row[1]) then return 0 end
  put(row)
  local index = owner_index(row[2], row[3])
  local excess = redis.call('ZCARD', index) - per_owner
  for _, name in ipairs(excess > 0 and redis.call('ZRANGE', index, 0, excess) or {}) do
    if name ~= row[1] and excess > 0 then
      remove(name)
      excess = excess - 1
    end
  end
  return 1
end

-- It is given names and their expiries. It returns 1, and then the names and notes spent before.
function operations.spend(witness, tally, note, ...)
  local seen = live(witness)
  if not seen or tonumber(seen[5]) < tonumber(tally) then return 0 end
  local given, found = {...}, {1}
  for i = 1, #given, 2 do
    local row = live(given[i])
    if row then
      found[#found + 1], found[#found + 2] = row[1], row[4]
    else
      put({given[i], 'spent', '', note, 0, given[i + 1]})
    end
  end
  return found
end

function operations.swap(notice, name, old, new, expires)
  local row = live(name)
  if not row or row[4] ~= old then return 0 end
  if new == nil then remove(name) else put({name, row[2], row[3], new, row[5], expires}) end
  announce(notice)
  return 1
end

function operations.count(notice, limit, held_until, ...)
  local row = live((...)) or {...}
  row[5] = string.format('%d', row[5] + 1)
  if row[5] == limit then row[6] = held_until end
  put(row)
  if row[5] == '1' or row[5] == limit then announce(notice) end
  return row
end

function operations.count_once(mark, notice, limit, held_until, ...)
  local row, marked = live((...)), live(mark)
  if row and marked and marked[4] == row[4] then return {} end
  row = operations.count(notice, limit, held_until, ...)
  put({mark, 'mark', row[3], row[4], 0, row[6]})
  return row
end

function operations.trim(kind, keep)
  local excess = math.min(redis.call('ZCARD', kind_index(kind)) - keep, 5000)
  return excess > 0 and remove_all(redis.call('ZRANGE', kind_index(kind), 0, excess - 1)) or 0
end

function operations.sweep(most)
  local cleared = redis.call('LINDEX', 'authd:cleared', 0)
  if cleared then prefix = 'authd:' .. cleared .. ':' end
  local latest = cleared and '+inf' or ARGV[2]
  local swept = remove_all(redis.call('ZRANGEBYSCORE', prefix .. 'expiry', '-inf', latest, 'LIMIT', 0, most))
  if cleared and swept < tonumber(most) then
    redis.call('LPOP', 'authd:cleared')
    return tonumber(most) -- there may be more to do, in the next generation
  end
  return swept
end

function operations.clear()
  redis.call('RPUSH', 'authd:cleared', generation)
  redis.call('INCR', 'authd:generation')
end

-- A server that has restarted may lack its last writes, unless it syncs each one. One that was
-- promoted may lack them in any case.
function operations.greet(run, durable, promoted_from)
  local before = redis.call('GET', 'authd:run')
  local promoted = promoted_from ~= '' and promoted_from ~= redis.call('GET', 'authd:promoted')
  if before == run and not promoted then return end
  redis.call('DEL', 'authd:run') -- first, so that a full server lets authd in to sweep it
  if before and (promoted or durable ~= '1') then operations.clear() end
  redis.call('SET', 'authd:run', run)
  if promoted then redis.call('SET', 'authd:promoted', promoted_from) end
end

function operations.last_run()
  if (redis.REDIS_VERSION_NUM or 0) < 0x070000 then
    return redis.error_reply('ERR before Redis 7, authd needs INFO to notice a restart: allow it')
  end
  return redis.call('GET', 'authd:run') or ''
end

function operations.greet_after(before, run)
  if operations.last_run() ~= before then return 0 end
  operations.greet(run, '0', '')
  return 1
end

return operations[ARGV[1]](unpack(ARGV, 3)) or 0
