"""The two learners of Quer and Ribera Borrell (2024): REINFORCE and TD3."""
