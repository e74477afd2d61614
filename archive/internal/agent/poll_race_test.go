//go:build race

package agent

import "time"

// testPoll is longer under the race detector, where an idle agent's polls would take most of a core.
const testPoll = 80 * time.Millisecond
