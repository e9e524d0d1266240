package main

import (
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A stream is one lane of the SHA-NI kernel. SHA256RNDS2 can start again before its last result is
// ready, so two streams in turn fill the unit that one leaves half idle. A third would not fit in
// the 16 registers.
type stream struct {
	data       operand.Mem
	state      operand.Mem
	abef, cdgh reg.VecVirtual
	saved      operand.Mem       // abef and cdgh at the start of the chunk
	schedule   [4]reg.VecVirtual // the last 16 words of W
}

// The words of the state that SHA256RNDS2 wants in each register, lowest element first.
var abefWords, cdghWords = [4]int{5, 4, 1, 0}, [4]int{7, 6, 3, 2}

func shaNI(t tables) {
	args := beginKernel("compressSHANI", 2, "needs SHA, SSSE3 and SSE4.1.")
	byteSwap, constants := asm.XMM(), asm.GP64()
	asm.MOVOU(t.byteSwap, byteSwap)
	asm.LEAQ(t.constants, constants)
	streams := []*stream{
		newStream(operand.Mem{Base: args.data}, args.state),
		newStream(operand.Mem{Base: args.data, Index: args.stride, Scale: 1}, args.state.Offset(wordSize)),
	}

	asm.Label("chunk")
	args.prefetch(len(streams))
	for _, s := range streams {
		s.beginChunk(byteSwap)
	}
	for group := range rounds / 4 {
		asm.Commentf("Rounds %d to %d", 4*group, 4*group+3)
		for _, s := range streams {
			s.fourRounds(group, operand.Mem{Base: constants, Disp: 16 * group})
		}
		if group < rounds/4-4 {
			for _, s := range streams {
				s.extendSchedule(group)
			}
		}
	}
	asm.Comment("Add the state that the chunk started from")
	for _, s := range streams {
		s.endChunk()
	}
	args.nextChunk("chunk")

	for _, s := range streams {
		s.storeState()
	}
	asm.RET()
}

func newStream(data, state operand.Mem) *stream {
	s := &stream{data: data, state: state, abef: asm.XMM(), cdgh: asm.XMM(), saved: asm.AllocLocal(32)}
	asm.PXOR(s.abef, s.abef)
	asm.PXOR(s.cdgh, s.cdgh)
	for i := range 4 {
		asm.PINSRD(operand.U8(i), state.Offset(abefWords[i]*stateRow), s.abef)
		asm.PINSRD(operand.U8(i), state.Offset(cdghWords[i]*stateRow), s.cdgh)
	}
	return s
}

func (s *stream) storeState() {
	for i := range 4 {
		asm.PEXTRD(operand.U8(i), s.abef, s.state.Offset(abefWords[i]*stateRow))
		asm.PEXTRD(operand.U8(i), s.cdgh, s.state.Offset(cdghWords[i]*stateRow))
	}
}

func (s *stream) beginChunk(byteSwap reg.VecVirtual) {
	asm.MOVOU(s.abef, s.saved)
	asm.MOVOU(s.cdgh, s.saved.Offset(16))
	for i := range s.schedule {
		s.schedule[i] = asm.XMM()
		asm.MOVOU(s.data.Offset(16*i), s.schedule[i])
		asm.PSHUFB(byteSwap, s.schedule[i])
	}
}

func (s *stream) endChunk() {
	for i, half := range []reg.VecVirtual{s.abef, s.cdgh} {
		saved := asm.XMM()
		asm.MOVOU(s.saved.Offset(16*i), saved)
		asm.PADDD(saved, half)
	}
}

func (s *stream) fourRounds(group int, constants operand.Mem) {
	asm.MOVOU(constants, reg.X0)
	asm.PADDD(s.schedule[group%4], reg.X0)
	asm.SHA256RNDS2(reg.X0, s.abef, s.cdgh)
	asm.PSHUFD(operand.U8(0b11_10), reg.X0, reg.X0)
	asm.SHA256RNDS2(reg.X0, s.cdgh, s.abef)
}

// extendSchedule replaces the four words just used by those of 16 rounds later.
func (s *stream) extendSchedule(group int) {
	w := func(n int) reg.VecVirtual { return s.schedule[(group+n)%4] }
	sevenBack := asm.XMM()
	asm.SHA256MSG1(w(1), w(0))
	asm.MOVO(w(3), sevenBack)
	asm.PALIGNR(operand.U8(wordSize), w(2), sevenBack)
	asm.PADDD(sevenBack, w(0))
	asm.SHA256MSG2(w(3), w(0))
}
