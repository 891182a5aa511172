"""The model of Oppermann et al. 2015: its NumPyro statement, its solver, predictions and NUTS.

Row i of a catalogue is one rotation measure, in rad/m² (equations 3 and 21):

    d_i = p(b_i) s(pixel of i) + φ_e,i + n_i.

The profile p depends on Galactic latitude. The field s is Gaussian and isotropic, with the power
spectrum C_l. The source's extragalactic part φ_e and the noise n together have the variance

    V_i = σ_i² + σ_e²           for a VIP row, whose quoted error σ_i is trusted,
    V_i = η_i (σ_i² + σ_0²)     for a SIP row, which is any other (equations 27 to 29).

The paper calls those very and somewhat informative points. It writes σ_e for the first guess σ_0,
and η_e σ_e² for what is σ_e² here. As there, R takes s to the rows' Galactic depths, S is the prior
covariance of s, and m and D are its posterior mean and covariance.

The fit begins in `fit`, which runs the iteration in `solver`. Each step of that applies the filter
in `wiener`, and then `updates`. The check by NUTS begins in `reduced`, and samples `model`.
"""
