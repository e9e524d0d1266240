package main

import (
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// Truth tables for VPTERNLOGD, whose last operand is x.
const (
	xor3     = operand.U8(0x96)
	choose   = operand.U8(0xca) // x ? y : z
	majority = operand.U8(0xe8)
)

// wide is plain SHA-256 (FIPS 180-4, section 6.2.2) with each word widened to a register of 16 lanes.
type wide struct {
	arguments
	vars      [8]reg.VecVirtual  // a to h
	schedule  [16]reg.VecVirtual // the last 16 words of W
	constants reg.Register       // K of the current 16 rounds
}

func avx512(t tables) {
	k := wide{arguments: beginKernel("compressAVX512", 16, "needs AVX512F and AVX512BW."), constants: asm.GP64()}
	byteSwap := asm.ZMM()
	asm.VBROADCASTI32X4(t.byteSwap, byteSwap)
	for i := range k.vars {
		k.vars[i] = asm.ZMM()
		asm.VMOVDQU32(k.state.Offset(i*stateRow), k.vars[i])
	}

	asm.Label("chunk")
	k.loadChunks(byteSwap)

	// Sixteen rounds bring every register back to its role, so they can loop. Unrolled in full, the
	// kernel would overflow the decoded-instruction cache of older processors.
	passes := asm.GP64()
	asm.LEAQ(t.constants, k.constants)
	asm.MOVQ(operand.U32(3), passes)
	asm.Label("rounds")
	k.prefetch(4)
	for i := range 16 {
		asm.Commentf("Rounds %d, %d and %d", i, i+16, i+32)
		k.round(i)
		k.extendSchedule(i)
	}
	asm.ADDQ(operand.U8(16*wordSize), k.constants)
	asm.DECQ(passes)
	asm.JNZ(operand.LabelRef("rounds"))

	k.prefetch(4)
	for i := range 16 {
		asm.Commentf("Round %d", i+48)
		k.round(i)
	}

	asm.Comment("Add the state that the chunk started from")
	for i, v := range k.vars {
		asm.VPADDD(k.state.Offset(i*stateRow), v, v)
		asm.VMOVDQU32(v, k.state.Offset(i*stateRow))
	}
	k.nextChunk("chunk")
	asm.VZEROUPPER()
	asm.RET()
}

// loadChunks reads one chunk of each lane and transposes, so that schedule[i] is word i of every lane.
func (k *wide) loadChunks(byteSwap reg.VecVirtual) {
	w := &k.schedule
	asm.Comment("Load one chunk of each lane")
	row := asm.GP64()
	asm.MOVQ(k.data, row)
	for lane := range w {
		w[lane] = asm.ZMM()
		asm.VMOVDQU32(operand.Mem{Base: row}, w[lane])
		asm.VPSHUFB(byteSwap, w[lane], w[lane])
		asm.ADDQ(k.stride, row)
	}

	// mix replaces each pair of rows that lie distance apart.
	mix := func(distance int, first, second func(...operand.Op)) {
		for i := range w {
			if j := i + distance; i&distance == 0 {
				x, y := asm.ZMM(), asm.ZMM()
				first(w[j], w[i], x)
				second(w[j], w[i], y)
				w[i], w[j] = x, y
			}
		}
	}
	quarters := func(pick operand.U8) func(...operand.Op) {
		return func(ops ...operand.Op) { asm.VSHUFI32X4(pick, ops[0], ops[1], ops[2]) }
	}
	asm.Comment("Transpose the 4x4 words within each quarter of four rows")
	mix(1, asm.VPUNPCKLDQ, asm.VPUNPCKHDQ)
	mix(2, asm.VPUNPCKLQDQ, asm.VPUNPCKHQDQ)
	for i := 0; i < len(w); i += 4 {
		w[i+1], w[i+2] = w[i+2], w[i+1] // unpacking yields words 0, 2, 1, 3
	}
	asm.Comment("Transpose the 4x4 quarters")
	const even, odd = 0b10_00_10_00, 0b11_01_11_01
	mix(4, quarters(even), quarters(odd))
	mix(8, quarters(even), quarters(odd))
}

func (k *wide) round(i int) {
	a, b, c, d, e, f, g, h := k.vars[0], k.vars[1], k.vars[2], k.vars[3], k.vars[4], k.vars[5], k.vars[6], k.vars[7]
	asm.VPADDD_BCST(operand.Mem{Base: k.constants, Disp: i * wordSize}, h, h)
	asm.VPADDD(k.schedule[i], h, h)
	asm.VPADDD(logic(choose, e, f, g), h, h)
	asm.VPADDD(sigma(e, 6, 11, 25, asm.VPRORD), h, h)
	asm.VPADDD(h, d, d)
	asm.VPADDD(logic(majority, a, b, c), h, h)
	asm.VPADDD(sigma(a, 2, 13, 22, asm.VPRORD), h, h)
	k.vars = [8]reg.VecVirtual{h, a, b, c, d, e, f, g}
}

// extendSchedule replaces W[i] by W[i+16].
func (k *wide) extendSchedule(i int) {
	w := func(n int) reg.VecVirtual { return k.schedule[(i+n)%16] }
	asm.VPADDD(sigma(w(1), 7, 18, 3, asm.VPSRLD), w(0), w(0))
	asm.VPADDD(w(9), w(0), w(0))
	asm.VPADDD(sigma(w(14), 17, 19, 10, asm.VPSRLD), w(0), w(0))
}

func logic(table operand.U8, x, y, z reg.VecVirtual) reg.VecVirtual {
	out := asm.ZMM()
	asm.VMOVDQA32(x, out)
	asm.VPTERNLOGD(table, z, y, out)
	return out
}

// sigma is the XOR of two rotations of x and a third rotation or shift.
func sigma(x reg.VecVirtual, n1, n2, n3 operand.U8, third func(...operand.Op)) reg.VecVirtual {
	p, q, r := asm.ZMM(), asm.ZMM(), asm.ZMM()
	asm.VPRORD(n1, x, p)
	asm.VPRORD(n2, x, q)
	third(n3, x, r)
	asm.VPTERNLOGD(xor3, r, q, p)
	return p
}
