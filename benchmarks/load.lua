-- wrk's side of the benchmark: `wrk -s load.lua URL -- MODE ARGUMENTS`. It counts successes only.
-- The hashes come from libcrypto, through LuaJIT's FFI.

local ffi = require("ffi")
ffi.cdef [[
  unsigned char *MD5(const char *, size_t, unsigned char *);
  unsigned char *SHA1(const char *, size_t, unsigned char *);
  int EVP_EncodeBlock(char *, const unsigned char *, int);
]]
local crypto = ffi.load("libcrypto.so.3")
local digest, encoded = ffi.new("unsigned char[20]"), ffi.new("char[40]")

local function md5(text)
  crypto.MD5(text, #text, digest)
  return (ffi.string(digest, 16):gsub(".", function(c) return ("%02x"):format(c:byte()) end))
end

local function sha1_base64(text)
  crypto.SHA1(text, #text, digest)
  return ffi.string(encoded, crypto.EVP_EncodeBlock(encoded, digest, 20))
end

successes = 0
local modes, mode, args = {}, nil, nil
local ready, count = {}, 0 -- what replies have made possible, and the number of requests so far

-- The same request each time. Arguments: what a success's body holds, then perhaps a body to post.
modes.same = {
  request = function() return wrk.format(args[3] and "POST" or "GET", nil, nil, args[3]) end,
  succeeded = function(body) return body:find(args[2], 1, true) end,
}

-- A fresh token each time. Arguments: a prefix for nonces, the key, a name, and the greatest
-- number to put for a %d in it.
modes.wsse = {
  request = function()
    local nonce, created = args[2] .. count, os.date("!%Y-%m-%dT%H:%M:%SZ")
    local token = ('UsernameToken Username="%s", PasswordDigest="%s", Nonce="%s", Created="%s"')
      :format(args[4]:format(math.random(args[5])), sha1_base64(nonce .. created .. args[3]), nonce, created)
    return wrk.format(nil, nil, {["X-WSSE"] = token})
  end,
  succeeded = function() return true end,
}

-- getchallenge, then login. Both count. Arguments: the name and the key.
modes.livejournal = {
  request = function()
    local challenge = table.remove(ready)
    if not challenge then return wrk.format("POST", nil, nil, "mode=getchallenge") end
    local form = "mode=login&user=%s&auth_method=challenge&auth_challenge=%s&auth_response=%s"
    return wrk.format("POST", nil, nil, form:format(args[2], challenge, md5(challenge .. md5(args[3]))))
  end,
  succeeded = function(body)
    ready[#ready + 1] = body:match("challenge\n(c0:[^\n]+)")
    return body:find("success\nOK", 1, true)
  end,
}

-- Signed calls. Arguments: the secret, then a token and its nonce for each session.
-- A reply does not say whose it is, so its hmac is tried against the calls that are waiting.
local waiting = {}
modes.pixelpost = {
  start = function()
    for i = 3, #args, 2 do ready[#ready + 1] = {token = args[i], nonce = args[i + 1]} end
  end,
  request = function()
    local session = table.remove(ready)
    if not session then return wrk.format("POST", nil, nil, "{}") end
    waiting[#waiting + 1] = session
    local hmac = md5(session.nonce .. "auth.version{}" .. args[2])
    local call = '{"method":"auth.version","request":{},"token":"%s","hmac":"%s"}'
    return wrk.format("POST", nil, nil, call:format(session.token, hmac))
  end,
  succeeded = function(body)
    local nonce, hmac = body:match('"nonce":"(%x+)","hmac":"(%x+)"')
    for i, session in ipairs(nonce and waiting or {}) do
      if md5(session.nonce .. nonce .. "{version:0.0.1,}" .. args[2]) == hmac then
        session.nonce = nonce
        ready[#ready + 1] = table.remove(waiting, i)
        return true
      end
    end
  end,
}

function init(given)
  args, mode = given, modes[given[1]]
  math.randomseed(os.time())
  if mode.start then mode.start() end
end

function request()
  count = count + 1
  return mode.request()
end

function response(status, headers, body)
  if status == 200 and mode.succeeded(body) then successes = successes + 1 end
end

local thread
function setup(only) thread = only end

function done(summary)
  print(("result %d %d %d"):format(thread:get("successes"), summary.requests, summary.duration))
end
