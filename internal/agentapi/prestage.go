package agentapi

import "github.com/scout-archive/scout/internal/call"

// Prestage tells an agent that requests to stage have been stored, which it would otherwise find at its next look.
const Prestage call.Method[call.None, call.None] = "prestage"
