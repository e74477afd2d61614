package wire

// OutsideMethod is the method of a Question for an outside agent. The leader
// offers it to the members in turn, starting with the one whose id ends in the
// question's affinity. Those that are no outside agent send no answer.
const OutsideMethod = "stage-outside"
