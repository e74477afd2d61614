package agentpb

import "slices"

// OnlinePlace is the Place of a Problem on the device. No repo can have its name.
const OnlinePlace = "(online)"

// Passed reports whether a verification has read every place, and found the right bytes in each.
func (e *Examination) Passed() bool {
	return e.GetFailure() == nil && !slices.ContainsFunc(e.GetProblems(), func(p *Problem) bool { return p.GetKind() != Problem_WARNING })
}
