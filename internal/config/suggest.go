package config

import (
	"fmt"
	"strings"

	"github.com/agnivade/levenshtein"
)

// suggest offers the valid word nearest to a wrong one, or all if none is near.
func suggest(wrong string, valid []string) string {
	wrong = strings.ToLower(wrong)
	best, least := "", 0
	for _, word := range valid {
		if d := levenshtein.ComputeDistance(wrong, strings.ToLower(word)); best == "" || d < least {
			best, least = word, d
		}
	}
	if least <= max(len(best), len(wrong))/2 {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "use one of " + strings.Join(valid, ", ")
}
