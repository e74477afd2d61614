package agentapi

import "github.com/scout-archive/scout/internal/call"

// MakeRoom asks for some bytes of the data region to be free. The answer is false if they cannot be.
const MakeRoom call.Method[uint64, bool] = "make-room"
