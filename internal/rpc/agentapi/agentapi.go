// Package agentapi is what other nodes ask of an archive agent, beyond archiving
// and staging: each method's name, request and answer. It holds no logic, so a
// caller need not import the agent. Package archive serves the methods.
package agentapi

import (
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/rpc/call"
)

// MakeRoom asks for some bytes of the data region to be free. The answer is false if they cannot be.
const MakeRoom call.Method[uint64, bool] = "make-room"

// MakeRoomToRead is MakeRoom for a reader of offline data. For one, the agent also
// releases files whose copies have less parity than min_parity, if there are no others.
const MakeRoomToRead call.Method[uint64, bool] = "make-room-to-read"

// Prestage tells an agent that requests to stage have been stored, which it would otherwise find at its next look.
const Prestage call.Method[call.None, call.None] = "prestage"

// ErrOversize refuses to stage a whole file that would not fit though every other were released.
var ErrOversize = fmt.Errorf("the file is larger than the volume's data region, so only reading it can stage it, a part at a time: %w", syscall.ENOSPC)
