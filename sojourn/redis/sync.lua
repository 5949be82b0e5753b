-- Takes one member's report, renews its lease, and hands out every free slot.
-- KEYS: the pool, the plan. ARGV: the report, its bids, the prefix of the channels.
-- The report and the reply are described in messages.py, and the bids in bids.py.

local POOL, PLAN, CHANNEL = KEYS[1], KEYS[2], ARGV[3]
local META = ''       -- the one field of the pool that is not a member
local OPENING = 0.3   -- seconds that a new pool waits for members of one that Redis forgot
local AWAITED = 0.1   -- seconds that free slots wait for a silent member whose turn it is
local KEPT = 86400    -- seconds that the keys outlive the last member

local report = cjson.decode(ARGV[1])
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
if now > report.deadline then
  -- Its sender has given up on it, and has been running jobs that it does not mention.
  return redis.error_reply('ERR the report came too late')
end

local meta, members, changed, expired = nil, {}, {}, {}
local fields = redis.call('HGETALL', POOL)
for i = 1, #fields, 2 do
  local id, value = fields[i], cmsgpack.unpack(fields[i + 1])
  if id == META then
    meta = value
  elseif value.expires > now then
    members[id] = value
  else
    expired[#expired + 1] = id
  end
end

local before = members[report.id]
if not report.joining and not (before and before.session == report.session) then
  return redis.error_reply('ERR the lease ran out, or Redis lost its data')
end
local news = report.joining or report.leaving or #expired > 0

if not meta or (#expired > 0 and not next(members)) then
  meta = {opens = report.away and 0 or now + OPENING}
  changed[META] = meta
end

if not meta.salt then
  meta.salt, changed[META] = report.salt, meta
end

-- A member that is back from an outage cannot trust the table, unless another has been heard
-- since. If none has, nothing is granted until each peer reports or expires.
local function await_peers(lost)
  local function heard(member)
    return member and not member.missing and member.heard > lost
  end
  for id, other in pairs(members) do
    -- One that only just started is no witness.
    if id ~= report.id and heard(other) and other.since < math.max(lost, now - report.lease) then
      return
    end
  end
  local function miss(id)
    if id ~= report.id and not heard(members[id]) then
      members[id] = {missing = true, expires = now + report.lease}
      changed[id] = members[id]
    end
  end
  for _, id in ipairs(report.peers) do miss(id) end
  for id in pairs(members) do miss(id) end
end
if report.joining and report.away then
  await_peers(now - report.away)
end

local me = {
  session = report.session, since = report.since, heard = now, expires = now + report.lease,
  slots = report.slots, share = report.share, kind = report.kind, tunes = report.tunes,
  holding = report.holding, used = report.used,
  granted = report.joining and report.used or before.granted,
  bids = ARGV[2], offset = report.offset, strict = report.strict,
  served = report.served, backlog = report.backlog, note = report.note,
}
members[report.id], changed[report.id] = me, me
if report.leaving then
  members[report.id], changed[report.id] = nil, nil
  expired[#expired + 1] = report.id
end

local ids, limit, ready, recheck = {}, math.huge, now >= meta.opens, math.huge
local taken, promised, served, backlog, notes = 0, 0, 0, 0, {}
for id, member in pairs(members) do
  ids[#ids + 1] = id
  recheck = math.min(recheck, member.expires)
  if member.missing then
    ready = false
  else
    limit = math.min(limit, member.slots)
    taken = taken + member.holding + member.granted - member.used
    backlog = backlog + member.backlog
    if member ~= me then
      promised, notes[#notes + 1] = promised + member.share, member.note or 'null'
    end
    if member.kind == me.kind then served = served + member.served end
  end
end
-- With no number given, one member searches for the limit, and the others ask for what it finds.
-- So a script that knows nothing of this holds that limit too. One with no jobs gives way.
if report.searches and before and not report.leaving then
  local ended = report.served - (before.served or 0)
  if ended > 0 then
    meta.unheard, changed[META] = (meta.unheard or 0) + ended, meta
    if meta.finder == report.id or not members[meta.finder or ''] or meta.unheard > 16 * #ids then
      meta.finder, meta.unheard = report.id, 0
    end
  end
  if meta.finder == report.id and report.reason and report.slots ~= meta.found then
    meta.found, meta.reason, changed[META], news = report.slots, report.reason, meta, true
  end
end
if now < meta.opens then recheck = math.min(recheck, meta.opens) end
if ready ~= meta.ready or limit ~= meta.limit then
  meta.ready, meta.limit, changed[META], news = ready, limit, meta, true
end

-- A share for use without Redis grows only once the others have confirmed that theirs shrank.
local share = report.share
if ready and not report.leaving then
  local rank = 0
  for _, id in ipairs(ids) do
    if id < report.id then rank = rank + 1 end
  end
  local fair = math.floor(limit / #ids) + (rank < limit % #ids and 1 or 0)
  share = math.max(math.min(fair, limit - promised), 0)
  me.share = math.max(share, report.share)
  news = news or (not report.joining and me.share < before.share)
end

local leader = meta.leader and members[meta.leader]
if not (leader and (leader.tunes or leader.missing)) and me.tunes and not report.leaving then
  meta.leader, changed[META] = report.id, meta
end

-- A line is the waiters of one member that have one slope, in the order they will leave.
local function lines_of(id, member)
  local lines, at = {}, 1
  while at <= #member.bids do
    local slope, waiting, listed, origin = struct.unpack('<dddd', member.bids, at)
    lines[#lines + 1] = {
      id = id, member = member, slope = slope, waiting = waiting, listed = listed,
      at = at + 24, origin = origin, rank = member.strict and slope or 0,
    }
    at = at + 24 + 8 * listed
  end
  return lines
end

local function take_best(lines)
  local best, top
  for _, line in ipairs(lines) do
    if line.waiting > 0 then
      local priority = line.slope * math.max(now - line.member.offset - line.origin, 0)
      if not best or line.rank > best.rank or (line.rank == best.rank
          and (priority > top or (priority == top and line.slope > best.slope))) then
        best, top = line, priority
      end
    end
  end
  if best then
    best.waiting, best.listed = best.waiting - 1, best.listed - 1
    if best.listed > 0 then  -- else the last one listed stands for those behind it
      best.at = best.at + 8
      best.origin = struct.unpack('<d', best.member.bids, best.at)
    end
  end
  return best
end

local winners = {}

-- A dead member's bids grow ever better, and would soak up every slot until its lease ran out.
-- A killed process shows by its closed subscription. A lost machine does not, so a member that
-- has won half of the slots it lacks must report before it wins more.
local function sign_of_life(id, member)
  if member == me then return 'alive' end
  local won = member.won or 0
  if not winners[id] and redis.call('PUBSUB', 'NUMSUB', CHANNEL .. id)[2] == 0 then
    return 'silent'
  end
  if won < (limit - member.holding) / 2 then return 'alive' end
  if not member.asked then
    member.asked, changed[id] = now, member
    redis.call('PUBLISH', CHANNEL .. id, '')
  end
  return now < member.asked + AWAITED and 'awaited' or 'silent'
end

if ready and taken < limit then
  local everyone = {}
  for id, member in pairs(members) do
    local lines = lines_of(id, member)
    -- Slots that are on their way to it will go to its best bids.
    for _ = 1, member.granted - member.used do take_best(lines) end
    for _, line in ipairs(lines) do everyone[#everyone + 1] = line end
  end
  while taken < limit do
    local best = take_best(everyone)
    if not best then break end
    local member, sign = best.member, sign_of_life(best.id, best.member)
    if sign == 'alive' then
      member.granted, taken = member.granted + 1, taken + 1
      if member ~= me then member.won = (member.won or 0) + 1 end
      changed[best.id], winners[best.id] = member, member
    elseif sign == 'awaited' then
      recheck = math.min(recheck, member.asked + AWAITED)
      break
    else
      best.waiting = 0
    end
  end
end

-- A full Redis refuses only a script's first write, and never a deletion. Deleting first would
-- let a member join a pool that refuses its every report.
for id, value in pairs(changed) do redis.call('HSET', POOL, id, cmsgpack.pack(value)) end
for _, id in ipairs(expired) do
  if not changed[id] then redis.call('HDEL', POOL, id) end
end
redis.call('EXPIRE', POOL, KEPT)
for id, member in pairs(winners) do
  if member ~= me then
    redis.call('PUBLISH', CHANNEL .. id, string.format('%d %d', member.session, member.granted))
  end
end
if news then
  redis.call('PUBLISH', CHANNEL .. 'all', '')
end
if report.leaving then
  return nil
end

local plan = redis.call('HMGET', PLAN, 'edition', 'census')
return cjson.encode({
  now = string.format('%.6f', now), recheck = recheck - now, ready = ready, peers = ids,
  taken = taken, finds = meta.finder == report.id, found = meta.found, reason = meta.reason,
  granted = me.granted, limit = limit, share = share, backlog = backlog, served = served,
  leads = meta.leader == report.id, edition = plan[1] or '', census = plan[2] or '',
  salt = meta.salt, notes = '[' .. table.concat(notes, ',') .. ']',
})
