//go:build !race

package archive

import "time"

const testPoll = 20 * time.Millisecond
