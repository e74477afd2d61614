//go:build !race

package agent

import "time"

const testPoll = 20 * time.Millisecond
